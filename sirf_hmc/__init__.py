"""Error bars for SPECT and PET, by Hamiltonian Monte Carlo."""

import sys
from importlib import import_module
from typing import Any

from sirf_hmc import released

__version__ = "0.1.0"

released.keep_importable()

# Names load on first use, so that reading a header does not wait for PyTorch.
_EXPORTS = {
    "errors": ["ConvergenceWarning", "InputError"],
    "geometry": ["Image", "ImageGrid", "Scan", "ScanGeometry"],
    "collimators": ["psf_from_collimator", "psf_from_fwhm"],
    "io": ["read_image", "read_scan", "write_image", "write_scan"],
    "operators.base": ["Operator", "adjoint_error"],
    "operators.matrix": ["MatrixOperator"],
    "operators.spect.projector": ["SPECTProjector"],
    "operators.sirf.operator": ["SIRFOperator"],
    "operators.sirf.runtime": ["SIRFWarning"],
    "operators.sirf.spect": ["FastSPECTModel", "spectub_model"],
    "operators.sirf.spectub": ["spectub_operator"],
    "model.objective": ["ObjectiveSource"],
    "reconstructors": ["HMCReconstructor", "SGDReconstructor", "TemperedHMCReconstructor"],
    "model.priors": [
        "FlatPrior",
        "GammaPrior",
        "LogCoshPrior",
        "LogQuadraticPrior",
        "QuadraticPrior",
        "RelativeDifferencePrior",
    ],
    "optimize.survey": ["uniform_attenuation"],
    "ensemble.ensemble": ["Ensemble"],
    "ensemble.series": ["Estimate"],
    "analysis.regions": ["Box", "Labels", "Margin", "Sphere"],
    "analysis.formulas": ["Quantity"],
    "analysis.quantities": ["asymmetry", "binding_ratio", "estimate", "ratio", "region_mean", "region_total"],
    "analysis.comparison": ["compare"],
    "report": ["add_regions", "write_report"],
    "optimize.reconstruct": ["reconstruct"],
    "workflow.calibration": ["calibrate"],
    "workflow.sample": ["resume", "sample"],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # Loading PyTorch resets OpenMP's thread count, and STIR crashes on more threads than a model was set up with.
    stir = None if "torch" in sys.modules else sys.modules.get("sirf.STIR")
    threads = stir and stir.get_max_omp_threads()
    value = getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    if stir and "torch" in sys.modules:
        import_module("sirf_hmc.operators.sirf.runtime").restore_threads(threads)
    return value


def __dir__() -> list[str]:
    return __all__
