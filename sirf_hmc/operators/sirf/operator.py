"""Any SIRF acquisition model or pair of STIR's projectors, PET or SPECT, as an operator."""

from __future__ import annotations

import copy
import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import LARGE
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.base import Embedded, Operator, adjoint_error
from sirf_hmc.operators.restriction import Restriction, Selection
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.data import grid_of
from sirf_hmc.operators.sirf.flight import check_flight
from sirf_hmc.operators.sirf.runtime import borrowed, explained, most_threads, require, set_up, set_up_afresh, stir
from sirf_hmc.operators.sirf.spect import is_ours, mirror_notes

if TYPE_CHECKING:
    from sirf.STIR import AcquisitionData, AcquisitionModel, ImageData

# Both are far above float32 rounding, which is all that a sound model shows.
ADJOINT_LIMIT, REPEAT_LIMIT = 1e-4, 1e-5
COST = 15.0  # of a gradient's projections, over what SIRF does to the whole sinogram for any subset

UNFILTERED = (
    ". STIR leaves an image filter out of parallelproj's backward, so this model can run only on our twin of it"
)


class SIRFOperator(Operator):
    """The linear part of `acquisition_model`, sensitivity included. `background` is its constant term.

    Data keep SIRF's shape, (TOF bin, sinogram, view, bin). The model is set up on the templates,
    as SIRF's own reconstructors do, and runs on the OpenMP threads that SIRF has at that time.

    If it is `sparing`, large PET data are projected in only a dozen views, which is enough for a probe.
    """

    view_axis = 2
    grid: ImageGrid
    is_pet = False
    subset = 0, 1

    def __init__(
        self,
        acquisition_model: AcquisitionModel,
        image_template: ImageData,
        data_template: AcquisitionData,
        *,
        checked: bool = True,
        sparing: bool = False,
    ) -> None:
        acquisition_model = require(acquisition_model, "AcquisitionModel", "the acquisition model")
        image_template = require(image_template, "ImageData", "the image template")
        data_template = require(data_template, "AcquisitionData", "the data template")
        if acquisition_model.const:
            raise InputError("pass the acquisition model itself: SIRF cannot set up its linear part alone")
        self.grid, self._image = grid_of(image_template), image_template.get_uniform_copy(0)
        # Without a modality, STIR prints a warning for every projection, whatever the verbosity.
        self._image.set_modality(data_template.modality)
        self.is_pet = data_template.modality != "NM"
        self.threads = _prepare(acquisition_model, self._image.clone(), data_template)
        # STIR keeps a PET view with its three mirror images, and its GPU-style projectors always do every view.
        self.model_name = getattr(acquisition_model, "text", type(acquisition_model).__name__).lower()
        whole, views = (
            any(word in self.model_name for word in ("parallelproj", "niftypet")),
            data_template.dimensions()[2],
        )
        self._views = 1 if whole else max(views // (4 if self.is_pet else 1), 1)
        if (
            sparing
            and self.is_pet
            and not whole
            and not views % 2
            and math.prod(data_template.dimensions()) > LARGE // 8
        ):
            self.subset = 0, max(n for n in range(1, max(views // 10, 1) + 1) if not views // 2 % n)
        with borrowed(self.threads), explained("project with the acquisition model"):
            self._data = data_template.get_uniform_copy(0)
            # Projecting nothing gives the constant term, where get_constant_term() would change the model.
            acquisition_model.forward(self._image, *self.subset, self._data)
            constant = self._from_sirf(self._data.as_array())
            # SIRF gives a dead bin an efficiency of 1e-20, which would let counts there pull on the image.
            constant[(constant < 1e-12 * constant.max()) & (constant > 0)] = 0
            self._linear = acquisition_model.get_linear_acquisition_model()
            self.image_shape, self.data_shape = self.grid.shape, constant.shape
            self.background = constant if constant.any() else None
            if checked:
                check_operator(self, UNFILTERED * ("parallelproj" in self.model_name))
        self.notes = () if self.is_pet or is_ours(acquisition_model) else mirror_notes(self._image)

    def efficiencies(self) -> Array:
        """Each bin's normalisation and attenuation."""
        if isinstance(self._linear, plain.Model):
            return (
                np.ones((1, *self.data_shape[1:]), np.float32) if self._linear.factors is None else self._linear.factors
            )
        # They multiply an additive term, which a new copy of the linear part can be given.
        with borrowed(self.threads), explained("apply its sensitivity model"):
            probed, ones = self._linear.get_linear_acquisition_model(), self._data.get_uniform_copy(1)
            stir().parms.set_parameter(probed.handle, "AcquisitionModel", "additive_term", ones.handle)
            probed.forward(self._image.get_uniform_copy(0), *self.subset, self._data)
            del probed, ones
            return self._data.as_array()

    def _from_sirf(self, values: Array) -> Array:
        return values

    def _to_sirf(self, values: Array) -> Array:
        return values

    def project(self, x: Tensor) -> Tensor:
        with borrowed(self.threads):
            self._image.fill(x.numpy())
            # The subset is spelled out, or SIRF would use whichever one the script last chose.
            self._linear.forward(self._image, *self.subset, self._data)
            return torch.from_numpy(self._from_sirf(self._data.as_array()))

    def back_project(self, y: Tensor) -> Tensor:
        with borrowed(self.threads):
            self._data.fill(self._to_sirf(y.numpy()))
            self._image.fill(0.0)  # parallelproj adds to what is there
            self._linear.backward(self._data, *self.subset, self._image)
            return torch.from_numpy(self._image.as_array())

    def restrict(self, support: Array, threads: int | None = None) -> Restriction:
        limited = copy.copy(self)
        limited.threads = min(self.threads, threads or self.threads)
        return _Divisible(limited, support)

    def __copy__(self) -> SIRFOperator:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("SIRF objects do not pickle")


class _Divisible(Embedded):
    """Its subsets are SIRF's own."""

    def __init__(self, operator: SIRFOperator, support: Array) -> None:
        super().__init__(operator, support)
        self._model, self._support = operator, support
        self.views, self.view_cost = operator._views, COST / operator._views

    def subsets(self, count: int) -> list[Restriction]:
        model, parts = self._model, [copy.copy(self._model) for _ in range(count)]
        others = tuple(axis for axis in range(len(model.data_shape)) if axis != model.view_axis)
        # Which views a subset holds depends on the matrix's symmetries. A dead view stays in the first.
        owners = np.zeros([1 if axis in others else n for axis, n in enumerate(model.data_shape)], int)
        for number, part in enumerate(parts):
            part.subset = number, count
            owners[part.project(torch.ones(model.image_shape)).numpy().any(axis=others, keepdims=True)] = number
        masks = (np.broadcast_to(owners == number, model.data_shape).ravel() for number in range(count))
        return [
            Selection(Embedded(part, self._support, self.bins), mask, self.bins[:0], model.device)
            for part, mask in zip(parts, masks, strict=True)
        ]


def _prepare(model: Any, image: Any, data: Any) -> int:
    """Set up the model and return the threads that it can run on."""
    call, name = partial(model.set_up, data), "the acquisition model"
    if data.modality != "NM":
        threads = set_up(call, image, name)
        check_flight(model, image, data)
        return threads
    with borrowed():
        ones = data.get_uniform_copy(1)
    afresh = partial(set_up_afresh, call, image, name, lambda: model.backward(ones, 0, 1))
    before = model.acq_templ
    if before is not None and (before.dimensions(), grid_of(model.img_templ)) != (data.dimensions(), grid_of(image)):
        return afresh()
    # Only our own model says how many threads it was set up for, which saves computing its matrix again.
    ready = is_ours(model) and before.get_info() == data.get_info()
    threads = min(model.threads, most_threads()) if ready else set_up(call, image, name)
    with borrowed(threads), explained(f"project with {name}"):
        # This is also the pass on which SPECTUB fills its cache and drops a bin from each view.
        reach = model.get_linear_acquisition_model().forward(image.get_uniform_copy(1), 0, 1).as_array()
    return threads if reach.any(axis=(0, 1, 3)).all() else afresh()


def check_operator(operator: Operator, advice: str = "") -> None:
    """Refuse a model that is not finite, changes from call to call, or has a wrong adjoint."""
    x = operator.tensor(np.random.default_rng(0).random(operator.image_shape))
    y = operator.forward(x)
    for name, first, second in (
        ("forward", y, operator.forward(x)),
        ("backward", operator.adjoint(y), operator.adjoint(y)),
    ):
        if not first.isfinite().all():
            raise InputError(f"the model's {name} gives NaN or infinity; check its normalisation and attenuation")
        if not first.any():
            raise InputError(f"the model's {name} gives only zeros; check the image's size and position")
        change = float((first - second).abs().max() / first.abs().max())
        if not change <= REPEAT_LIMIT:
            raise InputError(f"the model's {name} is not repeatable: two equal calls differ by {change:.1e}")
    error = adjoint_error(operator)
    if not error <= ADJOINT_LIMIT:
        raise InputError(f"the model's backward is not the adjoint of its forward: they differ by {error:.1e}{advice}")
