import subprocess
import sys

import numpy as np
import pytest

import qec_insitu as qi
from tests.channels.estimate.helpers import counted
from tests.oracle import syndromes_of

CODE = "repetition:3"


@pytest.mark.filterwarnings("ignore")
def test_qinfers_own_tools_work_on_any_model():
    model = qi.QInferModel("five_qubit", qi.Pauli(omega_x=0, omega_y=0, omega_z=0))
    import qinfer

    setting = np.array([(1, 0, 0, 0)], model.expparams_dtype)
    expected = syndromes_of(qi.Code.five_qubit().stabilizers, [[0.9, 0.02, 0.03, 0.05]] * 5)
    found = model.likelihood(np.arange(16), np.array([[0.02, 0.03, 0.05]]), setting)[:, 0, 0]
    assert found == pytest.approx([expected[f"{s:04b}"] for s in range(16)])

    model = qi.QInferModel(CODE, qi.BitFlip(gamma=0.001))
    updater = qinfer.SMCUpdater(model, 1000, model.prior({"omega": "normal:1,0.1"}, seed=11))
    np.random.seed(11)
    heuristic = qinfer.ExpSparseHeuristic(updater, scale=1, base=1.02, t_field="tau", other_fields={"omega_c": 0})
    for _ in range(200):
        setting = heuristic()
        updater.update(model.simulate_experiment(np.array([[1.07]]), setting), setting)
    assert updater.est_mean()[0] == pytest.approx(1.07, abs=0.02)
    assert updater.plot_posterior_marginal(res=20) is not None


def test_qinfer_leaves_nothing_changed_for_other_code():
    import scipy.integrate

    np.random.seed(12)
    qi.fit(counted(860, 45, 47, 48), CODE, "flips", method="qinfer", seed=1)
    assert np.random.random() == np.random.RandomState(12).random()
    assert not hasattr(scipy.integrate, "cumtrapz")
    assert not hasattr(np, "int")


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [("qinfer", "--method qinfer", "qinfer"), ("distributed", "--scheduler tcp://127.0.0.1:1", "dask")],
)
def test_a_missing_extra_says_how_to_install_it(module, arguments, extra):
    program = f"import sys; sys.modules['{module}'] = None; from qec_insitu.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", program, "control", "--runs=1", *arguments.split()], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert f'pip install ".[{extra}]"' in done.stderr
