"""What the tests of several estimators share."""

import numpy as np
import pandas as pd


def counted(*counts):
    return pd.DataFrame({"syndrome": ["00", "10", "01", "11"], "count": counts})


def sigmas(fit, truth):
    return np.array(
        [(fit.parameters[name].value - value) / fit.parameters[name].stderr for name, value in truth.items()]
    )
