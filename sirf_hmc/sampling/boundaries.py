"""Ways to keep x ≥ 0. Each gives coordinates q in which the mass matrix is the identity."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sirf_hmc import elementary
from sirf_hmc.sampling import softplus


class Boundary:
    """q = x / scale. A subclass says what happens to a voxel that crosses zero."""

    exact = True

    def __init__(self, scale: Tensor) -> None:
        self.scale = scale
        self.momenta = len(scale)  # how many there are

    def coordinates(self, x: Tensor) -> Tensor:
        return x / self.scale

    def position(self, q: Tensor) -> Tensor:
        return q * self.scale

    def log_jacobian(self, q: Tensor) -> float:
        return 0.0

    def velocity(self, q: Tensor, p: Tensor) -> Tensor:
        """The rate of change of x / scale."""
        return p

    def kick(self, q: Tensor, p: Tensor, gradient: Tensor, time: float, temperature: float) -> None:
        """Move p, in place, by the force that ∂U/∂x gives."""
        p.addcmul_(gradient, self.scale, value=-time / temperature)

    def drift(self, q: Tensor, p: Tensor, time: float) -> None:
        """Move q, in place."""
        q.add_(p, alpha=time)


class Smooth(Boundary):
    """x = scale · softplus(q): linear for a bright voxel, logarithmic for a cold one, with no wall.

    The Jacobian is part of the potential and is not tempered.
    """

    def coordinates(self, x: Tensor) -> Tensor:
        u = x / self.scale
        return u + torch.log(-torch.expm1(-u))

    def position(self, q: Tensor) -> Tensor:
        if self._fused(q):
            return torch.from_numpy(softplus.position(q.numpy(), self.scale.numpy()))
        return functional.softplus(q, threshold=40).mul_(self.scale)

    def log_jacobian(self, q: Tensor) -> float:
        if self._fused(q):
            return float(softplus.log_sigmoid(q.numpy()).sum(dtype=float))
        return float(functional.logsigmoid(q).sum(dtype=torch.float64))

    def velocity(self, q: Tensor, p: Tensor) -> Tensor:
        return p * torch.sigmoid(q)

    def kick(self, q: Tensor, p: Tensor, gradient: Tensor, time: float, temperature: float) -> None:
        # The force is 1 - σ(q) (1 + scale · ∂U/∂x / T).
        if self._fused(q, p, gradient):
            arrays = (values.detach().numpy() for values in (q, p, gradient, self.scale))
            softplus.kick(*arrays, np.float32(time), np.float32(1 / temperature))
            return
        pull = torch.addcmul(q.new_ones(()), gradient, self.scale, value=1 / temperature)
        p.addcmul_(torch.sigmoid(q), pull, value=-time).add_(time)

    def _fused(self, *vectors: Tensor) -> bool:
        return all(elementary.suits(one) and one.shape == self.scale.shape for one in (self.scale, *vectors))


class Moves(Protocol):
    """Directions with momenta of their own, in which many coordinates move at once: some columns of B."""

    size: int

    def spread(self, momenta: Tensor, time: float, q: Tensor) -> None:
        """Add `time` · B `momenta` to q."""

    def gathered(self, push: Tensor) -> Tensor:
        """Bᵀ `push`."""


@runtime_checkable
class Preconditioned(Protocol):
    """A potential that knows coordinates in which it is nearly Gaussian, and how fast each can move."""

    def metric(self, scale: Tensor) -> tuple[Tensor, Tensor, Sequence[Moves]]:
        """The arguments of `Shaped` that follow this `scale`."""


class Shaped(Boundary):
    """x = knee · softplus(q), with dq/dt = B p and dp/dt = Bᵀ force. That is Hamiltonian for any fixed B.

    Args:
        scale: The unit in which a move's length is measured.
        knee: Where each coordinate turns from logarithmic to linear.
        speed: The diagonal part of B.
        moves: The rest of B.
    """

    def __init__(self, scale: Tensor, knee: Tensor, speed: Tensor, moves: Sequence[Moves]) -> None:
        super().__init__(scale)
        self._smooth, self._speed, self._moves = Smooth(knee), speed, moves
        self._sizes = [len(scale), *(own.size for own in moves)]
        self.momenta = sum(self._sizes)

    def coordinates(self, x: Tensor) -> Tensor:
        return self._smooth.coordinates(x)

    def position(self, q: Tensor) -> Tensor:
        return self._smooth.position(q)

    def log_jacobian(self, q: Tensor) -> float:
        return self._smooth.log_jacobian(q)

    def velocity(self, q: Tensor, p: Tensor) -> Tensor:
        rate = torch.zeros_like(q)
        self.drift(rate, p, 1.0)
        return self._smooth.velocity(q, rate) * self._smooth.scale / self.scale

    def kick(self, q: Tensor, p: Tensor, gradient: Tensor, time: float, temperature: float) -> None:
        push = torch.zeros_like(q)
        self._smooth.kick(q, push, gradient, time, temperature)
        own, *others = p.split(self._sizes)
        own.addcmul_(push, self._speed)
        for moves, momenta in zip(self._moves, others, strict=True):
            momenta += moves.gathered(push)

    def drift(self, q: Tensor, p: Tensor, time: float) -> None:
        own, *others = p.split(self._sizes)
        q.addcmul_(own, self._speed, value=time)
        for moves, momenta in zip(self._moves, others, strict=True):
            moves.spread(momenta, time, q)


class Reflect(Boundary):
    """Mirror the voxel and reverse its momentum."""

    def drift(self, q: Tensor, p: Tensor, time: float) -> None:
        q.add_(p, alpha=time)
        p.mul_(torch.copysign(q.new_ones(()), q))
        q.abs_()


class Project(Boundary):
    """Set the voxel and its momentum to zero. Not reversible, so the chain is not exact."""

    exact = False

    def drift(self, q: Tensor, p: Tensor, time: float) -> None:
        q.add_(p, alpha=time)
        p.masked_fill_(q < 0, 0)
        q.clamp_(min=0)


class Clip(Boundary):
    """Set the voxel to zero and keep its momentum. Not reversible, so the chain is not exact."""

    exact = False

    def drift(self, q: Tensor, p: Tensor, time: float) -> None:
        q.add_(p, alpha=time).clamp_(min=0)


BOUNDARIES: dict[str, type[Boundary]] = {"smooth": Smooth, "reflect": Reflect, "project": Project, "clip": Clip}


def boundary_of(name: str, potential: object, scale: Tensor) -> Boundary:
    if name == "smooth" and isinstance(potential, Preconditioned):
        return Shaped(scale, *potential.metric(scale))
    return BOUNDARIES[name](scale)
