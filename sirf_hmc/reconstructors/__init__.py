"""Classes with the calls of SIRF's `OSMAPOSLReconstructor`, thin over `workflow`."""

from sirf_hmc.reconstructors.hmc import HMCReconstructor, TemperedHMCReconstructor
from sirf_hmc.reconstructors.sgd import SGDReconstructor

__all__ = ["HMCReconstructor", "SGDReconstructor", "TemperedHMCReconstructor"]
