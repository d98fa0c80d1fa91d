"""The photons that a nuclide emits."""

from collections.abc import Sequence
from typing import NamedTuple

from sirf_hmc.geometry import EnergyWindow


class Line(NamedTuple):
    energy: float  # keV
    per_decay: float


def _lines(yields: dict[float, float], branch: float = 1.0) -> tuple[Line, ...]:
    return tuple(Line(energy, branch * share) for energy, share in yields.items())


# Gamma rays and K X-rays above 50 keV, as evaluated by the Decay Data Evaluation Project and the NNDC. Daughters are in
# equilibrium with their parent, and where it is.
LINES = {
    "Tc-99m": _lines({140.511: 0.885}),
    "I-123": _lines({158.97: 0.833, 247.96: 0.0007, 281.03: 0.0008, 346.35: 0.00126, 440.02: 0.00428})
    + _lines({505.33: 0.00316, 528.96: 0.0139, 538.54: 0.00382, 624.57: 0.00083, 735.78: 0.00062, 783.59: 0.00059}),
    "In-111": _lines({171.28: 0.9065, 245.35: 0.9409}),
    "Lu-177": _lines({112.95: 0.0623, 208.37: 0.1041, 71.65: 0.0016, 136.73: 0.0005, 249.67: 0.002, 321.32: 0.0022})
    + _lines({54.6: 0.016, 55.8: 0.028, 63.2: 0.009}),
    "I-131": _lines({364.49: 0.815, 80.19: 0.0262, 177.21: 0.0027, 284.3: 0.0612, 325.79: 0.0027, 503.0: 0.0036})
    + _lines({636.99: 0.0716, 642.72: 0.0022, 722.91: 0.0177}),
    "Ac-225": _lines({99.8: 0.016, 150.0: 0.008, 188.0: 0.005, 216.9: 0.003, 83.2: 0.008, 86.1: 0.013, 97.5: 0.004})
    + _lines({218.19: 0.115, 78.9: 0.009, 81.5: 0.014, 92.3: 0.005})  # Fr-221
    + _lines(
        {440.46: 0.26, 292.8: 0.0043, 807.4: 0.003, 1100.2: 0.003, 76.9: 0.011, 79.3: 0.018, 89.8: 0.006}
    )  # Bi-213
    + _lines({117.2: 0.8, 465.1: 0.96, 1567.0: 0.997, 72.8: 0.06, 75.0: 0.1}, 0.021),  # Tl-209
    "Pb-212": _lines({238.63: 0.433, 300.09: 0.0328, 115.18: 0.006, 74.8: 0.103, 77.1: 0.171, 87.3: 0.058, 90.0: 0.017})
    + _lines({727.33: 0.066, 785.4: 0.011, 1620.5: 0.015})  # Bi-212
    + _lines({277.4: 0.066, 510.7: 0.226, 583.2: 0.85, 763.1: 0.018, 860.6: 0.124, 2614.5: 0.998}, 0.359)  # Tl-208
    + _lines({72.8: 0.02, 75.0: 0.034, 84.9: 0.012}, 0.359),
}
BREMSSTRAHLUNG = ("Y-90",)
STRONG = 0.01  # photons a decay; a window on a weaker line images little but other lines' scatter


def within(lines: Sequence[Line], window: EnergyWindow) -> tuple[Line, ...]:
    """The lines that a photopeak window is set on."""
    return tuple(line for line in lines if any(low <= line.energy <= high for low, high in window.ranges))
