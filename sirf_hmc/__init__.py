"""Error bars for SPECT and PET, by Hamiltonian Monte Carlo."""

import sys
from importlib import import_module

import lazy_loader

__version__ = "0.1.0"

# Names load on first use, so that reading a header does not wait for PyTorch.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # Loading PyTorch resets OpenMP's thread count, and STIR crashes on more threads than a model was set up with.
    stir = None if "torch" in sys.modules else sys.modules.get("sirf.STIR")
    threads = stir and stir.get_max_omp_threads()
    value = _load(name)
    if stir and "torch" in sys.modules:
        import_module("sirf_hmc.operators.sirf.runtime").restore_threads(threads)
    return value
