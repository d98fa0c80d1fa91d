"""The operator protocol, and the autograd function that every operator shares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import Values, to_numpy
from sirf_hmc.errors import InputError, shape_text
from sirf_hmc.geometry import Array, ImageGrid, ScanGeometry
from sirf_hmc.io.attenuation import AttenuationMap
from sirf_hmc.operators.restriction import Restriction


class Stored(NamedTuple):
    """What rebuilds an operator: JSON values, and arrays."""

    values: dict[str, Any]
    arrays: dict[str, Array]


class Detector(NamedTuple):
    """How an operator's counts lie beside each other, so that its resolution can be sampled.

    Attributes:
        sigma: The stated resolution at the scanner's axis, in mm; 0 if it states none.
        axes: Those of the counts that run along the scanner's axis and across it.
        pixels: Their steps, in mm.
        boxes: The variance in mm² that the voxels' own size adds along each, which a scanner's counts lack.
        starts: The places along the first at which a new, separate stretch begins.
        factors: What multiplies each bin after the blur; with time of flight, each line.
    """

    sigma: float
    axes: tuple[int, int]
    pixels: tuple[float, float]
    boxes: tuple[float, float]
    starts: tuple[int, ...] = ()
    factors: Array | None = None


class Operator(ABC):
    """A linear projector P with its adjoint. Expected counts are ``forward(x) + background``.

    A subclass sets the two shapes and writes `project` and `back_project` for one array. To be kept in a run's
    file, it also sets `kind` and writes `stored` and `restored`.

    Attributes:
        image_shape: The shape of x.
        data_shape: The shape of the counts.
        grid: Where the voxels lie, in mm, if that is known.
        background: Expected counts that do not depend on x.
        view_axis: The axis of the counts that runs over views.
        thread_safe: Whether several chains may call it at once.
        geometry: The SPECT scan that it models, if it does; the counts are then (view, row, bin).
        attenuation: Its map on `grid`, if it can say. The automatic support then follows the body.
        frame: The DICOM frame of reference of that map, which must be the scan's.
        notes: What a run's report should say of it.
        kind: The name under which runs store it. A subclass does not inherit the right to it.
        title: Its name in a report.
        portable: Whether, once stored, it can be rebuilt wherever this package runs.
    """

    image_shape: tuple[int, ...]
    data_shape: tuple[int, ...]
    device: torch.device = torch.device("cpu")
    dtype: torch.dtype = torch.float32
    grid: ImageGrid | None = None
    background: Array | None = None
    view_axis: int = 0
    thread_safe: bool = False
    geometry: ScanGeometry | None = None
    attenuation: AttenuationMap | None = None
    frame: str = ""
    notes: tuple[str, ...] = ()
    kind: ClassVar[str] = ""
    title: ClassVar[str] = ""
    portable: ClassVar[bool] = True

    @abstractmethod
    def project(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def back_project(self, y: Tensor) -> Tensor: ...

    def forward(self, x: Values) -> Tensor:
        """P x, for an image or a batch of them. Differentiable."""
        return _Linear.apply(self._checked(x, self.image_shape, "image"), self, False)

    def adjoint(self, y: Values) -> Tensor:
        """Pᵀ y, for data or a batch of them. Differentiable."""
        return _Linear.apply(self._checked(y, self.data_shape, "data"), self, True)

    def __call__(self, x: Values) -> Tensor:
        return self.forward(x)

    def restrict(self, support: Array, threads: int | None = None) -> Restriction:
        """P on the support alone. `threads` is advice to operators that run their own."""
        return Embedded(self, support)

    def visible(self) -> Array:
        """The voxels that it can be asked to project. No support reaches beyond them."""
        return np.ones(self.image_shape, bool)

    def detector_layout(self) -> Detector | None:
        """None if its resolution cannot be sampled."""
        scan = scan_of(self)
        if scan is None or self.grid is None:
            return None
        # A voxel's box blurs the bins twice: as it averages the activity, and as it is projected.
        return Detector(0.0, (1, 2), (scan.row_size, scan.bin_size), (0.0, self.grid.spacing[1] ** 2 / 6))

    def with_attenuation(self, factor: float) -> Operator | None:
        """A copy whose map is `factor` times as dense; None if it cannot make one."""
        return None

    def facts(self) -> dict[str, str]:
        """Lines for the report's account of the model."""
        return {}

    def stored(self) -> Stored | None:
        """What a run keeps of it; None if it must be passed again to resume."""
        return None

    @classmethod
    def restored(cls, values: Mapping[str, Any], arrays: Mapping[str, Array], grid: ImageGrid | None) -> Operator:
        """The inverse of `stored`. The file may be a stranger's, so check whatever a kernel will trust."""
        raise NotImplementedError

    def tensor(self, values: Values) -> Tensor:
        """A copy of `values` on this operator's device, in its precision."""
        kind = np.float32 if self.dtype == torch.float32 else np.float64
        return torch.from_numpy(np.array(to_numpy(values), kind, order="C", ndmin=1)).to(self.device, self.dtype)

    def _checked(self, values: Values, shape: tuple[int, ...], name: str) -> Tensor:
        tensor = values if isinstance(values, Tensor) else self.tensor(values)
        if tuple(tensor.shape[-len(shape) :]) != shape:
            found = shape_text(tuple(tensor.shape))
            raise InputError(f"the {name} has shape {found} but the operator needs {shape_text(shape)}")
        return tensor if tensor.is_floating_point() else tensor.to(self.dtype)


def map_of(operator: Operator) -> AttenuationMap | None:
    """A user's operator may keep something else under this name, and so with the next."""
    return operator.attenuation if isinstance(operator.attenuation, AttenuationMap) else None


def scan_of(operator: Operator) -> ScanGeometry | None:
    """Its geometry, if its counts are (view, row, bin) and its images have three axes."""
    known = isinstance(operator.geometry, ScanGeometry) and operator.geometry.shape == tuple(operator.data_shape)
    return operator.geometry if known and len(operator.image_shape) == 3 else None


class Planned(Operator):
    """An operator that writes `restrict`, and projects whole images through that."""

    @abstractmethod
    def restrict(self, support: Array, threads: int | None = None) -> Restriction: ...

    @cached_property
    def _plan(self) -> Restriction:
        return self.restrict(np.ones(self.image_shape, bool))

    def project(self, x: Tensor) -> Tensor:
        out = np.zeros(self.data_shape, np.float32)
        out.ravel()[self._plan.bins] = self._plan.forward(x.reshape(-1)).numpy()
        return torch.from_numpy(out)

    def back_project(self, y: Tensor) -> Tensor:
        return self._plan.adjoint(torch.from_numpy(y.numpy().ravel()[self._plan.bins])).view(self.image_shape)

    def forget(self) -> None:
        """Free the whole image's tables. They are laid out again when they are needed."""
        vars(self).pop("_plan", None)

    def __getstate__(self) -> dict[str, Any]:
        """The tables are far larger than the inputs they come from, so workers rebuild them."""
        return {name: value for name, value in vars(self).items() if name != "_plan"}


class _Linear(torch.autograd.Function):
    """The backward pass is this same function transposed, so it differentiates any number of times."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, operator: Operator, transposed: bool) -> Tensor:
        ctx.operator, ctx.transposed = operator, transposed
        source, target = operator.image_shape, operator.data_shape
        if transposed:
            source, target = target, source
        apply = operator.back_project if transposed else operator.project
        batch = values.detach().to(operator.device, operator.dtype).reshape(-1, *source)
        result = values.new_empty((*values.shape[: values.ndim - len(source)], *target))
        for item, out in zip(batch, result.view(-1, *target), strict=True):
            out.copy_(apply(item))
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, ctx.operator, not ctx.transposed), None, None


class Embedded(Restriction):
    """Restriction by padding with zeros, for operators that know no shortcut."""

    def __init__(self, operator: Operator, support: Array, bins: Array | None = None) -> None:
        """`bins` lists them all, and can be shared."""
        self._operator = operator
        self._size = support.size
        self._voxels = torch.as_tensor(np.flatnonzero(support), device=operator.device)
        self.bins = np.arange(int(np.prod(operator.data_shape))) if bins is None else bins

    def forward(self, x: Tensor) -> Tensor:
        image = x.new_zeros(self._size).index_copy_(0, self._voxels, x)
        return self._operator.project(image.view(self._operator.image_shape)).reshape(-1)

    def adjoint(self, y: Tensor) -> Tensor:
        image = self._operator.back_project(y.view(self._operator.data_shape))
        return image.reshape(-1).index_select(0, self._voxels)


def adjoint_error(operator: Operator, seed: int = 0) -> float:
    """The mismatch of ⟨Px, y⟩ and ⟨x, Pᵀy⟩ for random x and y, relative to their size.

    Sparse inputs keep the test sharp: with dense positive ones the means hide a wrong adjoint.

    Args:
        operator: The operator to test.
        seed: Fixes x and y.

    Returns:
        The relative mismatch. Rounding in float32 gives under 1e-5.
    """
    rng = np.random.default_rng(seed)
    x = operator.tensor(rng.random(operator.image_shape) ** 8)
    projected = operator.forward(x).double()
    y = operator.tensor(rng.random(operator.data_shape) ** 8)
    left = float((projected * y).sum())
    right = float((operator.adjoint(y).double() * x).sum())
    return abs(left - right) / max(abs(left), abs(right), 1e-300)
