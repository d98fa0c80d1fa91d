"""A draw is the image and any further named blocks of parameters, laid end to end in one vector for the sampler."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array

Parameters = Mapping[str, Tensor]  # each block's values, by its name
# The sampler keeps every coordinate v above 0, so a real one is start + SPAN · scale · log v. That is nearly linear.
SPAN = 30.0
# The sources of error that a budget tells apart, and then the camera's other parameters.
Role = Literal[
    "resolution", "scatter", "outline", "attenuation", "calibration", "smoothness", "misfit",
    "photopeak", "heads", "stray", "",
]  # fmt: skip


@dataclass(frozen=True, eq=False)
class Block:
    """Parameters that are sampled beside the image.

    Args:
        name: What reports call it. It must be unique in a run.
        start: Where chains begin: one number, or a list.
        scale: A guess at each one's posterior sd, for the first steps of warm-up.
        domain: "positive" or "real".
        penalty: Minus the log prior density, as a torch function of the values or a `Normal`. None is a flat prior.
        labels: A name for each value, if there are several.
        unit: The values' unit, for reports.
        role: What it stands for, if the package should know. A name is only a label.
        mode: "sampled"; or, for an effect's block, "cut": the chain holds it at its start.
    """

    name: str
    start: ArrayLike
    scale: ArrayLike
    domain: Literal["positive", "real"] = "positive"
    penalty: Callable[[Tensor], Tensor] | Normal | None = None
    labels: Sequence[str] = ()
    unit: str = ""
    role: Role = ""
    mode: str = "sampled"

    def __post_init__(self) -> None:
        if self.domain not in ("positive", "real"):
            raise InputError(f'the domain of "{self.name}" must be "positive" or "real", not {self.domain!r}')
        inside = np.isfinite(self.starts) & ((self.starts > 0) | (self.domain == "real"))
        if not (self.starts.size and inside.all() and ((self.scales > 0) & np.isfinite(self.scales)).all()):
            raise InputError(f'"{self.name}" needs a start inside its domain, and a scale above 0')
        if len(self.labels) not in (0, self.starts.size):
            raise InputError(f'"{self.name}" has {self.starts.size} values but {len(self.labels)} labels')

    @property
    def starts(self) -> Array:
        return np.ravel(np.asarray(self.start, float))

    @property
    def scales(self) -> Array:
        return np.broadcast_to(np.asarray(self.scale, float), self.starts.shape)

    @property
    def prior(self) -> str:
        """In words."""
        if not isinstance(self.penalty, Normal):
            return "flat" if self.penalty is None else "the caller's function"
        sd = np.mean(np.diag(np.linalg.inv(np.atleast_2d(self.penalty.precision)))) ** 0.5
        return f"{'log-' * self.penalty.logs}normal, sd {sd:.3g}"

    @property
    def titles(self) -> list[str]:
        """A name for each value."""
        size = self.starts.size
        labels = self.labels or ([str(number + 1) for number in range(size)] if size > 1 else [])
        return [f"{self.name} ({label})" for label in labels] or [self.name]


class Normal(NamedTuple):
    """A penalty that knows its slope: the values, or their logarithms, are Gaussian."""

    mean: Array | float
    precision: Array | float
    logs: bool = False

    def gradients(self, values: Tensor) -> tuple[float, Tensor]:
        x = values.cpu().numpy()
        with np.errstate(all="ignore"):
            change = (np.log(x) if self.logs else x) - self.mean
            pull = np.dot(self.precision, change)
            energy = change @ pull / 2 + (np.log(x).sum() if self.logs else 0)
            return float(energy), torch.from_numpy((pull + 1) / x if self.logs else pull).to(values.device)


class Gradients(NamedTuple):
    """A term of the potential, with its derivatives by the image and by the blocks that it uses."""

    energy: float
    image: Tensor
    parameters: Parameters = {}


def differentiated(function: Callable[..., Tensor], *inputs: Tensor) -> tuple[float, tuple[Tensor, ...]]:
    """A torch function's one value, and its derivative by each input."""
    with torch.enable_grad():
        leaves = [values.detach().requires_grad_() for values in inputs]
        value = function(*leaves)
        gradients = torch.autograd.grad(value, leaves, allow_unused=True, materialize_grads=True)
    return float(value.detach()), tuple(slope.detach() for slope in gradients)  # PyTorch 2.2's zeros need it


class Layout:
    """Where each block lies in the sampler's vector, after the image's `voxels`."""

    def __init__(self, voxels: int, blocks: Sequence[Block], like: Tensor) -> None:
        self.voxels, self.blocks = voxels, tuple(blocks)
        names = [block.name for block in blocks]
        if len(set(names)) < len(names):
            raise InputError(f"each block of parameters needs its own name, but they are {', '.join(names)}")
        self._sizes = [block.starts.size for block in blocks]

        def joined(parts: list[Array]) -> Tensor:
            return torch.tensor(np.concatenate([np.empty(0), *parts]), device=like.device)

        self._starts, self._scales = joined([b.starts for b in blocks]), joined([b.scales for b in blocks])
        self.real = joined([np.full(b.starts.size, b.domain == "real") for b in blocks]) > 0
        self._any_real = bool(self.real.any())
        # In the sampler's coordinates:
        self.start = torch.where(self.real, 1, self._starts).to(like.dtype)
        self.scale = torch.where(self.real, 1 / SPAN, self._scales).to(like.dtype)

    def values(self, vector: Tensor) -> Tensor:
        """The blocks' values, end to end and in float64."""
        own = vector[self.voxels :].double()
        return torch.where(self.real, self._starts + SPAN * self._scales * own.log(), own) if self._any_real else own

    def parameters(self, vector: Tensor) -> dict[str, Tensor]:
        return dict(zip((block.name for block in self.blocks), self.values(vector).split(self._sizes), strict=True))

    def completed(self, vector: Tensor, parameters: Parameters, terms: Sequence[Gradients]) -> tuple[float, Tensor]:
        """The blocks' own share of the energy (priors and Jacobians), and the whole gradient of their coordinates."""
        energy, parts = 0.0, []
        for block in self.blocks:
            values = parameters[block.name]
            used = (term.parameters[block.name] for term in terms if block.name in term.parameters)
            parts.append(sum(used, torch.zeros_like(values)))
            if isinstance(block.penalty, Normal):
                cost, slope = block.penalty.gradients(values)
            elif block.penalty is not None:
                cost, (slope,) = differentiated(block.penalty, values)
            else:
                continue
            energy += cost
            parts[-1] += slope
        own, gradients = vector[self.voxels :].double(), torch.cat(parts)
        if not self._any_real:
            return energy, gradients.to(vector.dtype)
        energy += float(own[self.real].log().sum())
        return energy, torch.where(self.real, (SPAN * self._scales * gradients + 1) / own, gradients).to(vector.dtype)
