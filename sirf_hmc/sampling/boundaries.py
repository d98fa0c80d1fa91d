"""Ways to keep x ≥ 0. Each gives coordinates q in which the mass matrix is the identity."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional


class Boundary:
    """q = x / scale. A subclass says what happens to a voxel that crosses zero."""

    exact = True

    def __init__(self, scale: Tensor) -> None:
        self.scale = scale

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
        return functional.softplus(q, threshold=40).mul_(self.scale)

    def log_jacobian(self, q: Tensor) -> float:
        return float(functional.logsigmoid(q).sum(dtype=torch.float64))

    def velocity(self, q: Tensor, p: Tensor) -> Tensor:
        return p * torch.sigmoid(q)

    def kick(self, q: Tensor, p: Tensor, gradient: Tensor, time: float, temperature: float) -> None:
        # The force is 1 - σ(q) (1 + scale · ∂U/∂x / T).
        pull = torch.addcmul(q.new_ones(()), gradient, self.scale, value=1 / temperature)
        p.addcmul_(torch.sigmoid(q), pull, value=-time).add_(time)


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
