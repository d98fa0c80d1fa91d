"""Priors: each gives minus its log density, and the gradient of that, on a support."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sirf_hmc import elementary
from sirf_hmc.arrays import Values, non_negative, to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Image, ImageGrid
from sirf_hmc.model.blocks import Block, Gradients, Parameters, differentiated
from sirf_hmc.model.lattice import Lattice, shifted
from sirf_hmc.model.peaks import peakedness, quietness
from sirf_hmc.model.stencil import LogStencil

LOCAL_VARIANCE = 1.5  # of a log about its surroundings, times the sum of its pairs' weights, on a cubic lattice


class Penalty(NamedTuple):
    """A prior on packed voxels. `gradient` returns a tensor that the caller may overwrite."""

    energy: Callable[[Tensor], float]
    gradient: Callable[[Tensor], Tensor]

    def gradients(self, x: Tensor, parameters: Parameters, with_energy: bool) -> Gradients:
        return Gradients(self.energy(x) if with_energy else math.nan, self.gradient(x))


class JointPenalty(NamedTuple):
    """A prior with sampled hyperparameters, differentiated by torch.

    `function` takes the packed voxels and each block's values by name, all in float64, and gives minus the log
    density of the voxels. It must include every normalising term that depends on those values.
    """

    function: Callable[[Tensor, Parameters], Tensor]

    def gradients(self, x: Tensor, parameters: Parameters, with_energy: bool) -> Gradients:
        def energy(image: Tensor, *values: Tensor) -> Tensor:
            return self.function(image.double(), dict(zip(parameters, values, strict=True)))

        value, (gradient, *others) = differentiated(energy, x, *parameters.values())
        return Gradients(value, gradient, dict(zip(parameters, others, strict=True)))


@dataclass(frozen=True, eq=False)
class Prior(ABC):
    """Minus the log prior density of an image. A subclass is a frozen dataclass that sets `name` and writes `on`.

    Its numeric fields are its parameters: they are checked, and named in the run's settings.

    Attributes:
        name: What the run's settings call it.
        positive: The fields that must be above zero.
    """

    name: ClassVar[str] = "custom"
    positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for key, value in self._numbers().items():
            lowest = 0 if self._is_ours() else -math.inf  # a user's prior may have a signed parameter
            if not isinstance(value, Real) or not float(value) >= lowest or (lowest == 0 and math.isinf(value)):
                limit = ", zero or more" if lowest == 0 else ""
                raise InputError(f"the {self.name} prior's {key} must be a number{limit}, not {value!r}")
            if float(value) <= 0 and key in self.positive:
                raise InputError(f"the {self.name} prior's {key} must be above zero")

    def _is_ours(self) -> bool:
        return PRIORS.get(self.name) is type(self)

    def _numbers(self) -> dict[str, Any]:
        """Annotations are strings under `from __future__ import annotations`, and classes without it."""
        declared = {item.name for item in fields(self) if item.type in (float, int, "float", "int")}
        values = {key: value for key, value in vars(self).items() if key in declared}
        # A user's prior may leave a number unset.
        return values if self._is_ours() else {key: value for key, value in values.items() if isinstance(value, Real)}

    def __str__(self) -> str:
        """Its name and parameters. `as_prior` reads that back, if it is `storable`."""
        numbers = ",".join(f"{key}={float(value)!r}" for key, value in self._numbers().items())
        return f"{self.name}:{numbers}" if numbers else self.name

    @abstractmethod
    def on(self, lattice: Lattice) -> Penalty | JointPenalty | None:
        """The prior on a support's packed voxels; None if it is flat."""

    def blocks(self) -> tuple[Block, ...]:
        """Its sampled hyperparameters. With any, `on` returns a `JointPenalty`."""
        return ()

    def adapted(self, image: Array, support: Array, grid: ImageGrid | None) -> Prior:
        """The prior that a run samples under, once it has a rough `image` of the support's voxels."""
        return self

    @property
    def storable(self) -> bool:
        """Whether its text rebuilds it. If not, it must be passed again to resume."""
        return self._is_ours()

    @property
    def counts_per_voxel(self) -> float:
        """The counts that it is known to add to each voxel, for the verdict's warning."""
        return 0.0

    @property
    def has_peak(self) -> bool:
        """Whether the posterior has a maximum that an optimiser can find."""
        return True

    @property
    def images(self) -> dict[str, Values]:
        """The images that it holds, by name. They must lie on the run's grid."""
        return {}

    def evaluate(self, image: Values, grid: ImageGrid | None = None) -> tuple[float, Tensor]:
        """The prior on a whole image, with any hyperparameters at their starts.

        Args:
            image: The voxel values.
            grid: Gives the voxel size; by default an `Image`'s own, or else equal sides.

        Returns:
            The energy and its gradient, in float64.
        """
        x = torch.tensor(to_numpy(image), dtype=torch.float64)
        grid = grid or (image.grid if isinstance(image, Image) else None)
        penalty = self.on(Lattice(np.ones(x.shape, bool), grid, x))
        if penalty is None:
            return 0.0, torch.zeros_like(x)
        starts = {block.name: torch.as_tensor(block.starts) for block in self.blocks()}
        energy, gradient, _ = penalty.gradients(x.ravel(), starts, True)
        return energy, gradient.view(x.shape)


PriorLike = Prior | str | Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class FlatPrior(Prior):
    """Uniform on x ≥ 0. It adds one count to each voxel."""

    name = "flat"

    @property
    def counts_per_voxel(self) -> float:
        return 1.0

    def on(self, lattice: Lattice) -> None:
        return None


@dataclass(frozen=True, eq=False)
class GammaPrior(Prior):
    """Independent voxels: U = Σ rate · x - (shape - 1) log x.

    Args:
        shape: The counts that it adds to each voxel.
        rate: In the inverse of the image's unit.
    """

    name, positive = "gamma", ("shape",)
    shape: float = 0.5
    rate: float = 0.0

    @property
    def counts_per_voxel(self) -> float:
        return self.shape

    @property
    def has_peak(self) -> bool:
        return self.shape >= 1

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

    `AdaptivePrior` and `GradedPrior` are this class with further numbers, by which it follows the pilot reconstruction.

    Args:
        beta: Larger is smoother.
        peaks: From 0 to 1 for each voxel of the support, where there is a `lift`. A run sets it.
        quiet: The same, where there is a `grain`.
    """

    name = "log-quadratic"
    positive: ClassVar[tuple[str, ...]] = ("beta",)
    beta: float = 0.08
    peaks: Array | None = field(default=None, kw_only=True, repr=False)
    quiet: Array | None = field(default=None, kw_only=True, repr=False)

    @property
    def has_peak(self) -> bool:
        return False

    def adapted(self, image: Array, support: Array, grid: ImageGrid | None) -> Prior:
        follows = {"lift": ("peaks", peakedness), "grain": ("quiet", quietness)}
        rules = [rule for number, rule in follows.items() if number in vars(self)]
        if rules and (grid is None or support.ndim != 3):  # A lesion is told from an organ by its size in mm.
            return LogQuadraticPrior(self.beta)
        return replace(self, **{key: rule(image, support, grid) for key, rule in rules}) if grid else self  # type: ignore[arg-type]

    def on(self, lattice: Lattice) -> Penalty:
        spacing, pieces = np.array(lattice.spacing), lattice.pieces()
        weights = (self.beta * (spacing.min() / spacing) ** 2).tolist()
        power = lattice.tensor(1 - 1 / np.bincount(pieces)[pieces])
        # The centre is taken from each log x before neighbours are compared. A pair's weight has both voxels' scales.
        centre, scales = None if self.peaks is None else vars(self)["lift"] * self.peaks, None
        if self.quiet is not None:
            smoothest = max(spacing.prod() / spacing.min() ** 2 / vars(self)["grain"] / self.beta, 1)
            scales = smoothest ** (self.quiet / 2)
            # It is the mean of x that should be smooth. Without this, a rougher area would be expected to be hot.
            centre = (0 if centre is None else centre) - LOCAL_VARIANCE / (4 * sum(weights) * scales**2)
        if centre is not None:  # Expanded, the squares leave a term linear in log x.
            power -= lattice.laplacian(weights, scales)(lattice.tensor(centre))
        if elementary.suits(power) and lattice.inside.ndim <= 3:
            stencil = LogStencil(lattice.inside, weights, power.numpy(), scales)
            return Penalty(stencil.energy, stencil.gradient)
        laplacian = lattice.laplacian(weights, scales)

        def energy(x: Tensor) -> float:
            logs = x.double().log()
            return float((logs * (power + laplacian(logs) / 2)).sum())

        return Penalty(energy, lambda x: laplacian(x.log()).add_(power).div_(x))


@dataclass(frozen=True, eq=False)
class AdaptivePrior(LogQuadraticPrior):
    """The log-quadratic prior, which expects a peak wherever a run's first reconstruction shows a small hot one.

    Args:
        beta: Larger is smoother.
        lift: How far log x is expected to stand above its surroundings in a lesion's core.
    """

    name = "adaptive"
    lift: float = 3.0


@dataclass(frozen=True, eq=False)
class GradedPrior(AdaptivePrior):
    """The adaptive prior, made smoother wherever a run's first reconstruction is flat.

    Args:
        beta: The strength at edges and peaks, and the least anywhere.
        lift: How far log x is expected to stand above its surroundings in a lesion's core.
        grain: In mm. In quiet tissue U = ∫ |∇ log x|² dV / (2 · grain), so smaller is smoother.
    """

    name, positive = "graded", ("beta", "grain")
    grain: float = 10.0


@dataclass(frozen=True, eq=False)
class _PairPrior(Prior):
    """STIR's form: U = β Σ w κ κ' φ(x, x') over each pair among 26 neighbours (8 with `only_2d`).

    w is the voxel's width in x over the pair's distance. Voxels outside the support count as zero.

    Args:
        beta: The penalisation factor, as in STIR.
        kappa: An image of local weights.
        only_2d: Leave out pairs between slices.
    """

    beta: float = 1.0
    kappa: Values | None = field(default=None, kw_only=True, repr=False)
    only_2d: bool = field(default=False, kw_only=True)

    def __str__(self) -> str:
        return super().__str__() + ",only_2d=1" * bool(self.only_2d) + ",kappa=image" * (self.kappa is not None)

    @property
    def storable(self) -> bool:
        return super().storable and self.kappa is None

    @property
    def counts_per_voxel(self) -> float:
        return 1.0  # it is flat in the overall level, as far as neighbours agree

    @property
    def images(self) -> dict[str, Values]:
        return {} if self.kappa is None else {"kappa": self.kappa}

    @abstractmethod
    def _value(self, a: Tensor, b: Tensor) -> Tensor: ...

    @abstractmethod
    def _gradients(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]: ...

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
                first, second = self._gradients(box[a], box[b])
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

    def _gradients(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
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

    def _gradients(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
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

    def _gradients(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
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
    for kind in (
        FlatPrior,
        GammaPrior,
        LogQuadraticPrior,
        AdaptivePrior,
        GradedPrior,
        QuadraticPrior,
        RelativeDifferencePrior,
        LogCoshPrior,
    )
}


def as_prior(prior: PriorLike) -> Prior:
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
