"""Priors: each gives minus its log density, and the gradient of that, on a support."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import non_negative, to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.model.lattice import Lattice, shifted


class Penalty(NamedTuple):
    """A prior on packed voxels. `gradient` returns a tensor that the caller may overwrite."""

    energy: Callable[[Tensor], float]
    gradient: Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Prior(ABC):
    name: ClassVar[str]
    positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for key, value in self._numbers().items():
            if not isinstance(value, int | float | np.number) or not 0 <= value < math.inf:
                raise InputError(f"the {self.name} prior's {key} must be a number, zero or more, not {value!r}")
            if value == 0 and key in self.positive:
                raise InputError(f"the {self.name} prior's {key} must be above zero")

    def _numbers(self) -> dict[str, float]:
        return {item.name: getattr(self, item.name) for item in fields(self) if item.type == "float"}

    def __str__(self) -> str:
        """The text that `as_prior` reads back."""
        numbers = ",".join(f"{key}={float(value)!r}" for key, value in self._numbers().items())
        return f"{self.name}:{numbers}" if numbers else self.name

    @abstractmethod
    def on(self, lattice: Lattice) -> Penalty | None: ...

    def evaluate(self, image: Any, grid: Any = None) -> tuple[float, Tensor]:
        """The energy of a whole image and its gradient, in float64."""
        x = torch.tensor(to_numpy(image), dtype=torch.float64)
        penalty = self.on(Lattice(np.ones(x.shape, bool), grid or getattr(image, "grid", None), x))
        if penalty is None:
            return 0.0, torch.zeros_like(x)
        return penalty.energy(x.ravel()), penalty.gradient(x.ravel()).view(x.shape)


@dataclass(frozen=True, eq=False)
class FlatPrior(Prior):
    """Uniform on x ≥ 0. It adds one count to each voxel."""

    name = "flat"

    def on(self, lattice: Lattice) -> None:
        return None


@dataclass(frozen=True, eq=False)
class GammaPrior(Prior):
    """Independent voxels: U = Σ rate · x - (shape - 1) log x."""

    name, positive = "gamma", ("shape",)
    shape: float = 0.5
    rate: float = 0.0

    def on(self, lattice: Lattice) -> Penalty:
        return Penalty(
            lambda x: float((self.rate * x.double() - (self.shape - 1) * x.double().log()).sum()),
            lambda x: self.rate - (self.shape - 1) / x,
        )


@dataclass(frozen=True, eq=False)
class LogQuadraticPrior(Prior):
    """U = Σ log x + (β/2) Σ (log x - log x')², over pairs of support voxels that share a face.

    It has no units. Pairs along an axis with longer voxels weigh less. Each connected piece of
    the support gets one count in all, or a piece with no counts would sink without end.
    """

    name, positive = "log-quadratic", ("beta",)
    beta: float = 0.08

    def on(self, lattice: Lattice) -> Penalty:
        laplacian = lattice.laplacian([self.beta * (min(lattice.spacing) / d) ** 2 for d in lattice.spacing])
        pieces = lattice.pieces()
        power = lattice.tensor(1 - 1 / np.bincount(pieces)[pieces])

        def energy(x: Tensor) -> float:
            logs = x.double().log()
            return float((logs * (power + laplacian(logs) / 2)).sum())

        return Penalty(energy, lambda x: laplacian(x.log()).add_(power).div_(x))


@dataclass(frozen=True, eq=False)
class _PairPrior(Prior):
    """STIR's form: U = β Σ w κ κ' φ(x, x') over each pair among 26 neighbours (8 with `only_2d`).

    w is the voxel's width in x over the pair's distance. Voxels outside the support count as zero.
    """

    beta: float = 1.0
    kappa: Any = field(default=None, kw_only=True, repr=False)
    only_2d: bool = field(default=False, kw_only=True)

    def __str__(self) -> str:
        return super().__str__() + ",only_2d=1" * bool(self.only_2d) + ",kappa=image" * (self.kappa is not None)

    @abstractmethod
    def _value(self, a: Tensor, b: Tensor) -> Tensor: ...

    @abstractmethod
    def _slopes(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]: ...

    def on(self, lattice: Lattice) -> Penalty:
        axes = lattice.support.ndim
        kappa = None
        if self.kappa is not None:
            kappa = lattice.tensor(non_negative(self.kappa, lattice.support.shape, "kappa")[lattice.box])
        pairs = []
        for offset in itertools.product((-1, 0, 1), repeat=axes):
            if offset > (0,) * axes and not (self.only_2d and any(offset[:-2])):
                here, there = shifted(offset)
                weight = self.beta * lattice.spacing[-1] / math.hypot(*np.multiply(offset, lattice.spacing))
                pairs.append((here, there, weight if kappa is None else weight * kappa[here] * kappa[there]))

        def energy(x: Tensor) -> float:
            box = lattice.unpack(x.double())
            return sum(float((weight * self._value(box[a], box[b])).sum()) for a, b, weight in pairs)

        def gradient(x: Tensor) -> Tensor:
            box = lattice.unpack(x)
            total = torch.zeros_like(box)
            for a, b, weight in pairs:
                first, second = self._slopes(box[a], box[b])
                total[a] += weight * first
                total[b] += weight * second
            return lattice.pack(total)

        return Penalty(energy, gradient)


@dataclass(frozen=True, eq=False)
class QuadraticPrior(_PairPrior):
    """φ = (x - x')² / 2."""

    name = "quadratic"

    def _value(self, a: Tensor, b: Tensor) -> Tensor:
        return (a - b) ** 2 / 2

    def _slopes(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return a - b, b - a


@dataclass(frozen=True, eq=False)
class RelativeDifferencePrior(_PairPrior):
    """φ = (x - x')² / (x + x' + γ |x - x'| + ε), of Nuyts and others."""

    name = "relative-difference"
    gamma: float = 2.0
    epsilon: float = 0.0

    def _ratio(self, a: Tensor, b: Tensor) -> Tensor:
        step = a - b
        return step / (a + b + self.gamma * step.abs() + self.epsilon).clamp_(min=torch.finfo(a.dtype).tiny)

    def _value(self, a: Tensor, b: Tensor) -> Tensor:
        return (a - b) * self._ratio(a, b)

    def _slopes(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        ratio = self._ratio(a, b)
        odd, even = ratio * (2 - self.gamma * ratio.abs()), ratio * ratio
        return odd - even, -odd - even


@dataclass(frozen=True, eq=False)
class LogCoshPrior(_PairPrior):
    """φ = log cosh(scalar · (x - x')) / scalar²."""

    name, positive = "log-cosh", ("scalar",)
    scalar: float = 1.0

    def _value(self, a: Tensor, b: Tensor) -> Tensor:
        step = self.scalar * (a - b)
        return (torch.logaddexp(step, -step) - math.log(2)) / self.scalar**2

    def _slopes(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        slope = torch.tanh(self.scalar * (a - b)) / self.scalar
        return slope, -slope


@dataclass(frozen=True, eq=False)
class FunctionPrior(Prior):
    """A torch function from a whole image (zero outside the support) to minus its log prior."""

    name = "function"
    function: Callable[[Tensor], Tensor]

    def on(self, lattice: Lattice) -> Penalty:
        support = torch.as_tensor(lattice.support, device=lattice.like.device)

        def value(x: Tensor) -> Tensor:
            result = self.function(x.new_zeros(support.shape).masked_scatter(support, x))
            if not isinstance(result, Tensor) or result.numel() != 1 or result.requires_grad < x.requires_grad:
                raise InputError("a prior function must return one torch value, differentiable in the image")
            return result

        def energy(x: Tensor) -> float:
            with torch.no_grad():
                try:
                    return float(value(x.double()))
                except RuntimeError:  # a function with float32 weights of its own, such as a convolution
                    return float(value(x))

        def gradient(x: Tensor) -> Tensor:
            with torch.enable_grad():
                leaf = x.detach().requires_grad_()
                return torch.autograd.grad(value(leaf), leaf)[0]

        return Penalty(energy, gradient)


PRIORS: dict[str, type[Prior]] = {
    kind.name: kind
    for kind in (FlatPrior, GammaPrior, LogQuadraticPrior, QuadraticPrior, RelativeDifferencePrior, LogCoshPrior)
}


def as_prior(prior: Any) -> Prior:
    """A `Prior`, a torch function, or text such as "flat", "gamma:0.5" or "log-cosh:beta=2,scalar=5"."""
    if isinstance(prior, Prior):
        return prior
    if callable(prior) and not isinstance(prior, type):
        return FunctionPrior(prior)
    name, _, numbers = str(prior).partition(":")
    kind = PRIORS.get(name.strip().lower().replace("_", "-").replace("rdp", "relative-difference"))
    if kind is None:
        raise InputError(f"the prior must be a torch function or one of {', '.join(PRIORS)}, not {prior!r}")
    items = [item.rpartition("=") for item in numbers.split(",") if item]
    try:
        named = {key.strip(): float(value) for key, _, value in items if key}
        return kind(*(float(value) for key, _, value in items if not key), **named)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot read the prior {prior!r}; write it like {str(kind())!r}") from None
