"""What was observed: counts with their forward model, alone or as several named data sets."""

from __future__ import annotations

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from sirf_hmc import defaults
from sirf_hmc.arrays import LARGE, Values, blocks_of, non_negative, sinogram_type, to_numpy
from sirf_hmc.errors import InputError, shape_text
from sirf_hmc.geometry import Array, DicomReference, ImageGrid, Scan, ScatterError, WindowFit
from sirf_hmc.io.preparation import checked_mask
from sirf_hmc.io.resample import check_frame
from sirf_hmc.model.effects import Effect
from sirf_hmc.model.events import EventTerm, as_affected
from sirf_hmc.model.priors import Prior, PriorLike, as_prior
from sirf_hmc.model.terms import DataTerm, ProjectedTerm, SummedTerm
from sirf_hmc.operators.base import Operator, map_of
from sirf_hmc.operators.matrix import MatrixOperator
from sirf_hmc.operators.pet.events import EventProjector, ListMode
from sirf_hmc.operators.pet.projector import PETProjector
from sirf_hmc.operators.pet.sheet_kernels import EVENT_COST

LIKELIHOODS = ("poisson", "chi2")
SPARSE = 4 * EVENT_COST  # bins for each with a count, beyond which events cost less than running sums over them all
Precision = ArrayLike | Callable[[Tensor], Tensor]


class Observations(ABC):
    """Whatever gives a likelihood: one data set, several, or a SIRF objective function."""

    image_shape: tuple[int, ...]
    grid: ImageGrid | None = None
    thread_safe: bool = False
    notes: tuple[str, ...] = ()
    reading: tuple[str, ...] = ()  # those of the notes that only say how files were read
    told: tuple[str, ...] = ()  # and those that the user has already seen
    reference: DicomReference = DicomReference()
    # Those of a lone data set:
    operator: Operator | None = None
    counts: Array | None = None
    background: Array | None = None

    @property
    def data_sets(self) -> Mapping[str, DataSet]:
        """By name. A lone one has the name "", and an objective function that hides its counts has none."""
        return {}

    @abstractmethod
    def term(self, support: Array, threads: int | None = None) -> DataTerm:
        """Minus the log likelihood, as a function of the support's voxels."""

    def with_effects(self, effects: Mapping[str, Sequence[Effect]]) -> Observations:
        """A copy in which the named data sets have these further effects."""
        return self

    def without_prior(self) -> Observations:
        """A copy that leaves out any prior of its own."""
        return self

    def choose_prior(self, given: PriorLike | None, default: str) -> Prior:
        """The prior to put beside `term`. Observations that hold their own prior take no default."""
        return as_prior(default if given is None else given)


class DataSet(Observations):
    """Counts y with expected value Px + r.

    Args:
        operator: P.
        counts: An array of the operator's data shape, or a `Scan`, which brings its scatter estimate, its dead
            bins and its heads. For a `PETProjector`, also a `ListMode`.
        background: Expected counts, added to the operator's own term and the scan's scatter estimate to give r.
        likelihood: "poisson" or "chi2".
        epsilon: For χ², W is 1/(y + epsilon) unless one of the next two is given.
        weights: The diagonal of W.
        precision: W as a symmetric matrix over the flat bins, or as a function of a tensor shaped like the counts.
        bin_mask: Zero in bins to leave out, beside the scan's own dead ones.
        effects: Sampled changes to the expected counts, in the order in which they act.
        trust_frame: Accept an operator whose map is in another DICOM frame of reference than the scan.
    """

    operator: Operator
    counts: Array
    background: Array

    def __init__(
        self,
        operator: Operator,
        counts: Values | ListMode,
        background: Values | None = None,
        likelihood: str = defaults.LIKELIHOOD,
        epsilon: float = defaults.EPSILON,
        weights: Values | None = None,
        precision: Precision | None = None,
        *,
        bin_mask: Values | None = None,
        effects: Sequence[Effect] = (),
        trust_frame: bool = False,
    ) -> None:
        if not isinstance(operator, Operator):
            raise InputError(
                f"the operator must be a SPECTProjector, SIRFOperator or MatrixOperator, not {type(operator).__name__}"
            )
        if likelihood not in LIKELIHOODS:
            raise InputError(f"likelihood must be 'poisson' or 'chi2', not {likelihood!r}")
        if not 0 < epsilon < np.inf:
            raise InputError(f"epsilon must be positive, not {epsilon}")
        if (weights is not None) + (precision is not None) > (likelihood == "chi2"):
            raise InputError("give weights or precision, not both, and only with likelihood='chi2'")
        if isinstance(counts, ListMode):
            if not isinstance(operator, PETProjector):
                raise InputError(f"a list of events needs a PETProjector, not {type(operator).__name__}")
            if likelihood != "poisson" or bin_mask is not None:
                raise InputError("a list of events needs the Poisson likelihood, and zero factors for a bin_mask")
            terms = [
                operator.background,
                None if background is None else operator.term_of(background, "the background"),
            ]
            found = EventProjector.of(
                operator, counts.flat(operator.scanner), [own for own in terms if own is not None]
            )
            (operator, counts), background = found, None
        self.operator = operator
        self.likelihood = likelihood
        self.epsilon = epsilon
        self.effects = tuple(effects)
        self.image_shape = operator.image_shape
        self.grid = operator.grid
        self.thread_safe = operator.thread_safe
        self.notes = tuple(operator.notes)
        if (attenuation := map_of(operator)) is not None:
            self.reading = attenuation.notes
            self.notes += self.reading + attenuation.cautions
        self.heads: tuple[int, ...] = ()
        self.scatter_error: ScatterError | None = None
        self.window_fits: tuple[WindowFit, ...] = ()
        shape = operator.data_shape
        kind = sinogram_type(shape)
        self.counts = non_negative(counts, shape, "the counts", kind)
        backgrounds, masks = [operator.background, background], [bin_mask]
        if isinstance(counts, Scan):
            self.notes = counts.notes + counts.cautions + self.notes
            self.reading = counts.notes + self.reading
            self.heads, self.scatter_error, self.window_fits = counts.heads, counts.scatter_error, counts.window_fits
            self.reference = counts.reference
            if attenuation is not None and not trust_frame:
                check_frame(operator.frame, counts.reference.frame, "the attenuation map")
            # A program may pass the scan's own estimate, which is not a second one.
            if background is None or counts.background is None or not _same(background, counts.background):
                backgrounds.append(counts.background)
            masks.append(None if counts.measured is None else counts.measured.reshape(shape))
        parts = [non_negative(part, shape, "the background", kind) for part in backgrounds if part is not None]
        self.background = functools.reduce(np.add, parts) if parts else np.zeros(shape, kind)
        self.measured = _measured(masks, shape)
        if not self.measured_counts.any():
            raise InputError("the scan is empty: every bin has zero counts")
        flat = self.counts.ravel()
        if any(np.abs(flat[at] - flat[at].round()).max() > 1e-3 for at in blocks_of(flat.size)):
            self.notes += (
                "The counts are not whole numbers. They are taken as Poisson counts all the same, so if they were "
                "scaled, weighted or corrected, the intervals are too wide or too narrow.",
            )
        self.own_weights = None if weights is None else non_negative(weights, shape, "the weights", kind)
        self.precision = None if precision is None else _precision(precision, operator)
        if precision is not None and self.measured is not None:
            raise InputError(
                "a precision couples all bins, so none can be left out; read the scan with bin_mask='none'"
            )

    @property
    def data_sets(self) -> Mapping[str, DataSet]:
        return {"": self}

    @property
    def measured_counts(self) -> Array:
        """Zero in the bins that are left out."""
        return self.counts if self.measured is None else self.counts * self.measured

    @property
    def weights(self) -> Array:
        """The diagonal W, whatever the likelihood."""
        return 1 / (self.counts + self.epsilon) if self.own_weights is None else self.own_weights

    def term(self, support: Array, threads: int | None = None, name: str = "") -> ProjectedTerm:
        """`name` goes before the names of its effects' blocks."""
        kind = EventTerm if isinstance(self.operator, EventProjector) else ProjectedTerm
        return kind.of(self, support, threads, name)

    def listed(self, always: bool = False) -> DataSet:
        """The same likelihood on a list of the bins with counts, where that costs less than the whole sinograms."""
        operator, plain = self.operator, self.likelihood == "poisson" and not self.effects and self.measured is None
        if not (isinstance(operator, PETProjector) and plain and (always or self.counts.size > LARGE)):
            return self
        if not (always or operator.by_sheets or np.count_nonzero(self.counts) * SPARSE < self.counts.size):
            return self
        twin = copy.copy(self)
        twin.operator = EventProjector.of(operator, np.flatnonzero(self.counts), [self.background])[0]
        assert twin.operator.background is not None
        kind = sinogram_type(twin.operator.data_shape)
        twin.counts, twin.background = (
            self.counts.ravel()[twin.operator.bins].astype(kind),
            twin.operator.background.astype(kind),
        )
        return twin

    def binned(self) -> DataSet:
        """What the fit is checked on: itself, or for a list of events, their summed sinograms."""
        if not isinstance(self.operator, EventProjector):
            return self
        summed = as_affected(self.operator, self.effects).summed
        counts = np.bincount(self.operator.cells, self.counts, math.prod(summed.data_shape))
        return DataSet(summed, counts.reshape(summed.data_shape), self.operator.summed_background)

    def with_background(self, whole: Array) -> DataSet:
        """A copy whose r is `whole`, the operator's own term included."""
        twin = copy.copy(self)
        twin.background = non_negative(whole, self.counts.shape, "the background", self.counts.dtype.type)
        return twin

    def with_operator(self, operator: Operator) -> DataSet:
        """A copy with another P of the same shapes, and the same r."""
        twin = copy.copy(self)
        twin.operator = operator
        return twin

    def with_effects(self, effects: Mapping[str, Sequence[Effect]]) -> DataSet:
        twin = copy.copy(self)
        twin.effects += tuple(effects.get("", ()))
        return twin


class DataSets(Observations):
    """Independent data sets that see one image. Their log likelihoods add."""

    def __init__(self, data_sets: Mapping[str, DataSet]) -> None:
        if not data_sets or not all(isinstance(one, DataSet) for one in data_sets.values()):
            raise InputError("several data sets are given as {name: DataSet(operator, counts)}")
        if not all(isinstance(name, str) and name.strip() and name.isprintable() for name in data_sets):
            raise InputError("a data set's name must be one line of text")
        self._sets = dict(data_sets)
        first = next(iter(data_sets.values()))
        self.image_shape = first.image_shape
        self.grid = next((one.grid for one in data_sets.values() if one.grid), None)
        self.reference = first.reference
        for name, one in data_sets.items():
            if one.image_shape != self.image_shape or (one.grid and self.grid and not one.grid.matches(self.grid)):
                raise InputError(f'"{name}" sees another image than the first data set: {shape_text(one.image_shape)}')
            if (one.operator.dtype, one.operator.device) != (first.operator.dtype, first.operator.device):
                raise InputError(f'"{name}" differs from the first data set in its precision or its device')
        self.thread_safe = all(one.thread_safe for one in data_sets.values())
        self.notes = _gathered({name: one.notes for name, one in data_sets.items()})
        self.reading = _gathered({name: one.reading for name, one in data_sets.items()})

    @property
    def data_sets(self) -> Mapping[str, DataSet]:
        return self._sets

    def term(self, support: Array, threads: int | None = None) -> SummedTerm:
        return SummedTerm([one.term(support, threads, name) for name, one in self._sets.items()])

    def with_effects(self, effects: Mapping[str, Sequence[Effect]]) -> DataSets:
        return DataSets({name: one.with_effects({"": effects.get(name, ())}) for name, one in self._sets.items()})


def _gathered(notes: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    """Each note once, after the names of the data sets that have it unless all do."""
    whose = {note: [name for name in notes if note in notes[name]] for own in notes.values() for note in own}
    return tuple(note if len(own) == len(notes) else f"{' and '.join(own)}: {note}" for note, own in whose.items())


def joined(data_sets: Mapping[str, DataSet]) -> Observations:
    """The inverse of `Observations.data_sets`."""
    return data_sets[""] if list(data_sets) == [""] else DataSets(data_sets)


def _same(first: Values, second: Array) -> bool:
    values = to_numpy(first)
    return values.shape == second.shape and np.allclose(values, second, rtol=1e-6, atol=0)


def _measured(masks: Sequence[Values | None], shape: tuple[int, ...]) -> Array | None:
    given = [checked_mask(to_numpy(mask), shape) for mask in masks if mask is not None]
    measured = np.logical_and.reduce(given)
    return None if measured.all() else measured


def _precision(precision: Precision, operator: Operator) -> Callable[[Tensor], Tensor]:
    """The checked precision, as a function of the flat bins."""
    shape = operator.data_shape
    apply = precision if callable(precision) else MatrixOperator(precision, shape, shape, device=operator.device)
    u, v = (operator.tensor(values) for values in np.random.default_rng(0).normal(size=(2, *shape)))
    uu, uv, vu, vv = (float((a * apply(b)).sum()) for a in (u, v) for b in (u, v))
    if not (uu > 0 and vv > 0 and abs(uv - vu) <= 1e-4 * np.sqrt(uu * vv / u.numel())):
        raise InputError("the precision must be symmetric and positive")
    return lambda residual: apply(residual.view(shape)).reshape(-1).to(residual.dtype)
