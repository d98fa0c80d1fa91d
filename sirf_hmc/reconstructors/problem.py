"""What a script has told a reconstructor, and the posterior's data term that follows from it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc.analysis.regions import Labels, Margin
from sirf_hmc.arrays import shaped
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid, Scan
from sirf_hmc.io.attenuation import AttenuationMap
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.objective import ObjectiveSource, parts_of
from sirf_hmc.model.priors import Prior
from sirf_hmc.operators.base import Operator, map_of
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.data import require_grid, to_views
from sirf_hmc.operators.sirf.list_mode import histogram
from sirf_hmc.operators.sirf.operator import SIRFOperator
from sirf_hmc.operators.sirf.pet import FastPETModel
from sirf_hmc.operators.sirf.runtime import borrowed, errors, is_a, opened_events
from sirf_hmc.operators.sirf.spect import FastSPECTModel
from sirf_hmc.operators.sirf.twin import Twin, twin_of
from sirf_hmc.operators.ub.projector import UBProjector
from sirf_hmc.reconstructors.engine import TwinSource, has_the_events, is_the_objectives, twin_prior
from sirf_hmc.reconstructors.scatter import scan_with_scatter

HIDDEN = "the objective function hides its counts. Add recon.set_input(data) before set_up."
HIDDEN_EVENTS = (
    "the objective function for list mode hides its events and its model. Add recon.set_input(file_name) and "
    "recon.set_acquisition_model(model) before set_up"
)
OTHER_EVENTS = (
    "the objective function for list mode has other events or another model. Give the reconstructor the "
    "file's name and its set_time_interval, and set the model up on data with the segments that it uses"
)
NO_REWIND = "SIRF cannot rewind a ListmodeData, so events could be missed: give set_input the list-mode file's name"


@dataclass
class Problem:
    objective: Any = None
    data: Any = None
    model: Any = None
    prepared: ObjectiveSource | None = None  # as in SIRF, the objective is set up once and not for every run
    twin: Twin | None = None
    subsets: int | None = None  # for an objective function that has none of its own
    piloted: tuple[FastSPECTModel, Scan] | None = None
    mu: Array | None = None  # it shows the body, where the model holds only factors
    interval: tuple[float, float] | None = None  # of list-mode data, in seconds
    template: Any = None
    events_file: Path | None = None
    sorted_events: Any = None
    by_views: bool = True  # whether SPECTUB's twin takes the counts as a scan of ours

    @property
    def revealed(self) -> bool:
        return self.data is not None and self.model is not None

    @property
    def has_events(self) -> bool:
        return self.data is not None and is_a(self.data, "ListmodeData")

    @property
    def sinograms(self) -> Any:
        """Events are sorted into the template, or into the model's, or else into the file's own."""
        if self.has_events and self.sorted_events is None:
            # An objective function's gradient shows whether any were missed.
            if not (self.events_file or self.objective is not None or isinstance(self.data, plain.Events)):
                raise InputError(NO_REWIND)
            events = opened_events(self.events_file) if self.events_file else self.data
            self.sorted_events = histogram(events, self.template or self.model.acq_templ, self.interval)
        return self.sorted_events if self.has_events else self.data

    def _mapped(self, operator: Operator) -> Operator:
        if self.mu is None or map_of(operator) is not None:
            return operator
        operator = copy.copy(operator)
        operator.attenuation = AttenuationMap.whole(self.mu)
        return operator

    def measurement(self, image: Any, background: Any = None, bin_mask: Any = None, **likelihood: Any) -> DataSet:
        """The counts with the model, from `set_input` and `set_acquisition_model`."""
        operator: Operator
        if isinstance(self.model, FastPETModel):
            self.model.set_up(self.sinograms, image)
            whole = DataSet(
                self._mapped(self.model.operator), self.sinograms, background, bin_mask=bin_mask, **likelihood
            )
            return whole.listed(self.has_events)
        if isinstance(self.model, FastSPECTModel):
            self.model.set_up(self.data, image)
            operator, counts = self.model.operator, self.model.views(self.data)
            extra: Array | float = 0.0 if background is None else self.model.views(background)
            mask = None if bin_mask is None else self.model.views(bin_mask)
            if self.model.photopeak and background is None and not self.model.background.any():
                return DataSet(operator, self._with_scatter(counts, mask), bin_mask=mask, **likelihood)
            return DataSet(operator, counts, self.model.background + extra, bin_mask=mask, **likelihood)
        operator = self._mapped(SIRFOperator(self.model, image, self.sinograms))
        return DataSet(operator, self.sinograms, background, bin_mask=bin_mask, **likelihood)

    def _with_scatter(self, counts: Array, mask: Array | None) -> Scan:
        """The pilot is run again only for other counts, another mask or another model."""
        measured = np.ones(counts.shape, bool) if mask is None else mask != 0
        model, scan = self.piloted or (None, None)
        if model is not self.model or not (
            scan and np.array_equal(scan.counts, counts) and (scan.live == measured).all()
        ):
            scan = scan_with_scatter(self.model, counts, measured)
            self.piloted = self.model, scan
        return scan

    def chosen(self, image: Any, engine: str, joint: bool, **options: Any) -> tuple[DataSet | ObjectiveSource, str]:
        """The source, and a line on its engine and why. `joint` says that a further prior has sampled parameters."""
        if isinstance(self.model, FastSPECTModel | FastPETModel):
            if engine == "sirf":
                raise InputError(f"engine='sirf' needs one of SIRF's own models, not a {type(self.model).__name__}")
            return self.source(image, **options), ""
        if engine == "sirf" or (self.objective is None and not self.revealed):
            return self.source(image, **options), ""
        self._prepare(image)
        try:
            twin, counts, prior = self._twinned(image)
            if prior and joint:
                raise InputError("a prior with sampled parameters cannot be added to the objective's")
        except InputError as reason:
            self.twin = None
            if engine == "builtin":
                raise InputError(f"engine='builtin' cannot take this problem: {reason}") from None
            source, line = self.source(image, **options), f"The run stays on SIRF's model: {reason}."
        else:
            source = self._on_twin(twin, counts, **options)
            source.own_prior = prior
            line = (
                f"The run uses the {twin.operator.title}, as it matches the script's model to {twin.mismatch:.1e} "
                "on probes. engine='sirf' keeps SIRF's."
            )
        source.notes, source.reading = (line, *source.notes), (line, *source.reading)
        source.told = (line,)
        return source, line

    def _on_twin(self, twin: Twin, counts: Array, **options: Any) -> Any:
        operator = twin.operator
        if isinstance(operator, UBProjector) and self.by_views and options.get("likelihood", "poisson") == "poisson":
            arrays = {name: options[name] for name in ("background", "bin_mask") if options.get(name) is not None}
            options |= {
                name: to_views(shaped(own, operator.data_shape, name))
                for name, own in arrays.items()
                if not np.isscalar(own)
            }
            operator, counts = operator.on_views(), to_views(counts)
        return TwinSource(self._mapped(operator), counts, **options).listed(self.has_events)

    def _prepare(self, image: Any) -> None:
        if self.objective is not None and self.prepared is None:
            if self.subsets and self.objective.get_num_subsets() == 1:
                self.objective.set_num_subsets(self.subsets)  # as SIRF's own reconstructors do
            self.prepared, self.twin = (
                ObjectiveSource(self.objective, image, self.data, self.model, checked=False),
                None,
            )

    def _twinned(self, image: Any) -> tuple[Twin, Array, tuple[str, Prior] | None]:
        """The twin, the counts and the objective's prior. An `InputError` says why they cannot be had."""
        objective = None if self.prepared is None or self.objective is None else self.prepared.renewed(checked=False)
        model, template = (None, None) if objective is None else parts_of(self.objective)
        listed = objective is not None and model is None
        if listed and not (self.has_events and self.revealed):
            raise InputError(HIDDEN_EVENTS)
        model, data = self.model or model, self.sinograms if self.data is not None else template
        if data is None:
            raise InputError(f"{HIDDEN} A ray-tracing or SPECTUB model could then run on a much faster twin")
        # A script often sets its model up on the counts themselves, and the objective's gradient shows whether it did.
        counts = _values_of(data)
        usable = counts is not None and np.isfinite(counts).all() and counts.min() >= 0 and counts.any()
        if not usable and self.data is not None:
            raise InputError("the counts are not valid")
        counts = counts if usable and counts is not None else np.ones(data.dimensions(), np.float32)
        if self.twin is None or not self.twin.still_holds(model, image, data, counts):
            self.twin = None
            twin = twin_of(model, image, data, counts, self.mu, sparing=objective is None or listed)
            if objective is not None and listed:
                if not has_the_events(twin, self._on_twin(twin, counts), objective):
                    raise InputError(OTHER_EVENTS)
            elif objective is not None and not (usable and is_the_objectives(twin, objective)):
                if self.data is not None or isinstance(model, plain.Model):
                    raise InputError("the objective function's gradient is not that of these counts and this model")
                raise InputError(f"{HIDDEN} Projections would then be about {max(twin.speed, 1):.0f} times as fast")
            self.twin = twin
        return self.twin, counts, None if objective is None else twin_prior(objective, self.twin.probe)

    def source(self, image: Any, **options: Any) -> DataSet | ObjectiveSource:
        """On the script's own model. `options` are those of `DataSet`."""
        if self.objective is None:
            if not self.revealed:
                raise InputError("call set_objective_function, or both set_input and set_acquisition_model, first")
            return self.measurement(image, **options)
        self._prepare(image)
        assert self.prepared is not None
        source = self.prepared.renewed()
        known = self
        if not self.revealed and isinstance(self.objective, plain.Objective):  # STIR's own reveals both
            model, data = self.objective.parts()
            known = replace(self, model=model, data=data)
        # On SIRF's projector, a list costs far less than its sinograms.
        if known.revealed and (not known.has_events or isinstance(self.model, FastPETModel)):
            bare = known.measurement(image)
            if source.agrees_with(bare):
                if source.own_prior is None:
                    # The same posterior for one projection less in each trajectory, and with no cap on y/m.
                    return known.measurement(image, **options)
                source.reveal(bare)
            elif self.revealed:
                raise InputError("the objective function's data or model are not those given to the reconstructor")
        changed = [name for name in ("background", "weights", "precision", "bin_mask") if options.get(name) is not None]
        if changed or options.get("likelihood", "poisson") != "poisson":
            raise InputError(
                f"an objective function fixes the likelihood, so {(changed or ['chi2'])[0]} cannot be used; call "
                "set_input and set_acquisition_model in its place, and give any prior as prior="
            )
        return source


def _values_of(data: Any) -> Array | None:
    """None for a template whose file holds no values."""
    try:
        with borrowed():
            return data.as_array()
    except errors():
        return None


def check_images(value: Any, grid: ImageGrid, name: str) -> None:
    """Refuse any `ImageData` among masks or regions that is not on `grid`: as an array it might still fit."""
    if is_a(value, "ImageData"):
        require_grid(value, grid, name)
    elif isinstance(value, Mapping):
        for key, item in value.items():
            check_images(item, grid, f'region "{key}"')
    elif isinstance(value, list | tuple):
        for item in value:
            check_images(item, grid, name)
    elif isinstance(value, Labels | Margin):
        check_images(value.image if isinstance(value, Labels) else value.regions, grid, name)
