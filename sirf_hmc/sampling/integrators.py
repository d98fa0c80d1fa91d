"""Reversible, volume-preserving splittings, each a list of coefficients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from sirf_hmc.sampling.boundaries import Boundary, Shaped

Gradient = Callable[[Tensor], Tensor]


class Potential(Protocol):
    """U(x) for a vector x ≥ 0."""

    quantum: Tensor  # for each coordinate, the size below which U hardly tells it from zero

    def gradient(self, x: Tensor) -> Tensor: ...

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]: ...

    def smooth(self, values: Tensor) -> Tensor:
        """Average `values` over coordinates that should have similar scales."""


class Point(NamedTuple):
    x: Tensor
    energy: float
    gradient: Tensor


class Integrator(NamedTuple):
    """One step is kick, drift, kick, ..., kick. Each drift costs one gradient."""

    kicks: tuple[float, ...]
    drifts: tuple[float, ...]


class Detour(NamedTuple):
    """Forces that stand in for the gradient along one trajectory. Each depends on the position alone."""

    first: Tensor  # at the start
    inner: Sequence[Gradient]  # one for each kick between the ends
    last: Gradient
    evaluate: Callable[[Tensor], tuple[float, Tensor]]  # the true energy and gradient


def _two_stage(b: float) -> Integrator:
    return Integrator((b, 1 - 2 * b, b), (0.5, 0.5))


def _three_stage(b: float) -> Integrator:
    a = (1 - 2 * b) / (4 - 12 * b)  # any other value opens a band of unstable steps
    return Integrator((b, 0.5 - b, 0.5 - b, b), (a, 1 - 2 * a, a))


# The families are those of Blanes, Casas and Sanz-Serna, SIAM J. Sci. Comput. 36 (2014). Their three-stage b of 0.119
# is the best for a Gaussian; on images, whose cold voxels are far from Gaussian, 0.135 has the smaller energy error.
INTEGRATORS = {
    "leapfrog": Integrator((0.5, 0.5), (1.0,)),
    "two-stage": _two_stage(0.211781),
    "three-stage": _three_stage(0.135),
}
# With many Gaussian coordinates steps are short, and near this b the error's leading term vanishes.
FOR_GAUSSIANS = _three_stage(0.113)


def integrator_of(name: str, boundary: Boundary) -> Integrator:
    return FOR_GAUSSIANS if name == "three-stage" and isinstance(boundary, Shaped) else INTEGRATORS[name]


def integrate(
    potential: Potential,
    boundary: Boundary,
    integrator: Integrator,
    q: Tensor,
    p: Tensor,
    gradient: Tensor,
    step: float,
    steps: int,
    temperature: float = 1.0,
    detour: Detour | None = None,
) -> Point:
    """Advance q and p in place. `gradient` is ∂U/∂x at the start. Only the end point needs an energy."""
    kicks, drifts = integrator
    # A step's last kick and the next step's first share a gradient.
    inner = ((*kicks[1:-1], kicks[-1] + kicks[0]) * steps)[:-1]
    forces = detour.inner if detour else [potential.gradient] * len(inner)
    boundary.kick(q, p, detour.first if detour else gradient, kicks[0] * step, temperature)
    for drift, kick, force in zip(drifts * steps, inner, forces, strict=False):
        boundary.drift(q, p, drift * step)
        boundary.kick(q, p, force(boundary.position(q)), kick * step, temperature)
    boundary.drift(q, p, drifts[-1] * step)
    x = boundary.position(q)
    energy, gradient = (detour or potential).evaluate(x)
    boundary.kick(q, p, detour.last(x) if detour else gradient, kicks[-1] * step, temperature)
    return Point(x, energy, gradient)
