"""Learn a quantum device's noise from the syndromes that error correction already produces.

The names in `__init__.pyi` are the whole public API. Each loads its module when it is first used.
"""

import lazy_loader as _lazy_loader

from qec_insitu.version import VERSION

__version__ = VERSION

__getattr__, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__all__.remove("QInferModel")  # It needs an extra, so a star import or help() leaves it out.


def __dir__() -> list[str]:
    return __all__
