"""Priors that follow an anatomical image."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from sirf_hmc import defaults
from sirf_hmc.arrays import Values, non_negative, shaped
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.model.blocks import Block
from sirf_hmc.model.lattice import Lattice
from sirf_hmc.model.priors import JointPenalty, Penalty, Prior, PriorLike, as_prior
from sirf_hmc.validation import number_between

MOST_NEIGHBOURS = 7


@dataclass(frozen=True, eq=False)
class ParallelLevelSetsPrior(Prior):
    """U = β Σ κ √(α² + |∇x|² - ⟨∇x, ξ⟩²), where ξ = ∇a / √(|∇a|² + η²), of Ehrhardt and others, as STIR has it.

    An edge costs less where the anatomical image has one. Voxels outside the support count as zero.

    Args:
        anatomical: The image a, such as an MR, on the run's grid.
        beta: The penalisation factor.
        alpha: A step in x that is smaller is smoothed, and a larger one is kept.
        eta: A step in a that is smaller is no edge.
        kappa: An image of local weights.
        only_2d: Leave out steps between slices.
    """

    name, positive = "parallel-level-sets", ("alpha", "eta")
    anatomical: Values = field(repr=False)
    beta: float = 1.0
    alpha: float = 1.0
    eta: float = 1.0
    kappa: Values | None = field(default=None, kw_only=True, repr=False)
    only_2d: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        number_between("the parallel-level-sets prior's beta", self.beta, -1e-300, math.inf)
        super().__post_init__()

    @property
    def counts_per_voxel(self) -> float:
        return 1.0

    @property
    def images(self) -> dict[str, Values]:
        return {"the anatomical image": self.anatomical} | ({} if self.kappa is None else {"kappa": self.kappa})

    def on(self, lattice: Lattice) -> Penalty:
        shape = lattice.support.shape
        axes = range(len(shape))[-2 if self.only_2d else 0 :]
        # A step is to the next voxel, and the last one has none.
        anatomy = shaped(self.anatomical, shape, "the anatomical image").astype(float)
        edges = np.array([np.diff(anatomy, axis=axis, append=anatomy.take([-1], axis))[lattice.box] for axis in axes])
        normals = lattice.tensor(edges / np.sqrt(np.square(edges).sum(axis=0) + self.eta**2))
        weights = self.beta * lattice.tensor(
            non_negative(1 if self.kappa is None else self.kappa, shape, "kappa")[lattice.box]
        )

        def parts(x: Tensor) -> tuple[Tensor, Tensor]:
            box = lattice.unpack(x)
            steps = torch.stack([box.diff(dim=axis, append=box.narrow(axis, -1, 1)) for axis in axes])
            across = steps - (steps * normals).sum(dim=0) * normals
            return across, ((steps * across).sum(dim=0).clamp_(min=0) + self.alpha**2).sqrt_()

        def gradient(x: Tensor) -> Tensor:
            across, sizes = parts(x)
            total = torch.zeros_like(sizes)
            for axis, flow in zip(axes, across.mul_(weights / sizes), strict=True):
                inner = flow.narrow(axis, 0, flow.shape[axis] - 1)
                total.narrow(axis, 0, inner.shape[axis]).sub_(inner)
                total.narrow(axis, 1, inner.shape[axis]).add_(inner)
            return lattice.pack(total)

        return Penalty(lambda x: float((weights * (parts(x.double())[1] - self.alpha)).sum()), gradient)


@dataclass(frozen=True, eq=False)
class KernelPrior(Prior):
    """The image is Kα with α ≥ 0, by the kernel method of Wang and Qi, as STIR's KOSMAPOSL has it.

    Each voxel is a mean of the coefficients α around it, weighted toward those that are near and of like anatomy.

    Args:
        anatomical: The image, such as an MR, on the run's grid.
        coefficients: The prior on α.
        neighbours: Across the cube that a voxel draws on; odd.
        sigma_m: The σ of a difference in anatomy, in sds of the whole anatomical image.
        sigma_dm: That of a distance, in voxel widths.
        only_2d: Draw on no other slice.
    """

    name, positive = "kernel", ("neighbours", "sigma_m", "sigma_dm")
    anatomical: Values = field(repr=False)
    coefficients: PriorLike = defaults.PRIOR
    neighbours: int = 3
    sigma_m: float = 1.0
    sigma_dm: float = 1.0
    only_2d: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.neighbours not in range(1, MOST_NEIGHBOURS + 1, 2):
            raise InputError(f"a kernel's neighbours must be odd and at most {MOST_NEIGHBOURS}, not {self.neighbours}")
        object.__setattr__(self, "coefficients", as_prior(self.coefficients))

    @property
    def inner(self) -> Prior:
        return as_prior(self.coefficients)

    def __str__(self) -> str:
        return f"{self.inner} under a {super().__str__()}" + ",only_2d=1" * bool(self.only_2d)

    def on(self, lattice: Lattice) -> Penalty | JointPenalty | None:
        return self.inner.on(lattice)

    def blocks(self) -> tuple[Block, ...]:
        return self.inner.blocks()

    def adapted(self, image: Array, support: Array, grid: ImageGrid | None) -> Prior:
        return replace(self, coefficients=self.inner.adapted(image, support, grid))

    @property
    def counts_per_voxel(self) -> float:
        return self.inner.counts_per_voxel

    @property
    def has_peak(self) -> bool:
        return self.inner.has_peak

    @property
    def images(self) -> dict[str, Values]:
        return {"the anatomical image": self.anatomical} | self.inner.images

    def matrix(self, support: Array, spacing: tuple[float, ...]) -> scipy.sparse.csr_array:
        """K on the support's voxels. Each row sums to 1 over those, so an even α gives an even image."""
        anatomy = shaped(self.anatomical, support.shape, "the anatomical image").astype(float)
        if not anatomy.std():
            raise InputError("the anatomical image is the same everywhere")
        half, values = int(self.neighbours) // 2, anatomy[support] / (anatomy.std(ddof=1) * self.sigma_m)
        index = np.full(support.shape, -1, np.int32)
        index[support] = np.arange(values.size)
        padded, columns, weights = np.pad(index, half, constant_values=-1), [], []
        for offset in itertools.product(range(-half, half + 1), repeat=support.ndim):
            if not (self.only_2d and any(offset[:-2])):
                others = padded[
                    tuple(slice(half + d, half + d + n) for d, n in zip(offset, support.shape, strict=True))
                ][support]
                distance = math.hypot(*np.multiply(offset, spacing)) / spacing[-1] / self.sigma_dm
                weights.append(
                    (np.exp(-((values - values[others]) ** 2 + distance**2) / 2) * (others >= 0)).astype(np.float32)
                )
                columns.append(np.maximum(others, 0))
        rows = np.column_stack(weights) / np.sum(weights, axis=0)[:, None]
        starts = np.arange(values.size + 1) * len(weights)
        return scipy.sparse.csr_array((rows.ravel(), np.column_stack(columns).ravel(), starts), (values.size,) * 2)
