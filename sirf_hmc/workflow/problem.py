"""From what a caller passes to a function that builds the observations, in any process."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sirf_hmc.arrays import to_numpy
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.header import DataSetRecord
from sirf_hmc.ensemble.inputs import restored_data_set
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Scan
from sirf_hmc.model.data_sets import DataSet, DataSets, Observations, Precision, joined
from sirf_hmc.model.effects import Effect, restore_effect
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.pet.events import EventProjector, ListMode
from sirf_hmc.operators.placed import with_gains
from sirf_hmc.settings import Settings

Builder = Callable[[], Observations]  # it pickles, if the operator is a factory
ModelLike = (
    Operator | Observations | Mapping[str, DataSet] | Callable[[], "Operator | Observations | Mapping[str, DataSet]"]
)


def is_factory(operator: Any) -> bool:
    return callable(operator) and not isinstance(operator, Operator)


def builder(model: Any, settings: Settings, trust_frame: bool, **data: Any) -> Builder:
    """`data` are the counts, and the other arrays that a `DataSet` takes."""
    for name, value in data.items():
        if not (value is None or name == "precision" or isinstance(value, Scan | ListMode) or np.isscalar(value)):
            data[name] = to_numpy(value)  # SIRF's containers do not pickle
    return partial(_built, model, settings, trust_frame, data)


def _built(model: Any, settings: Settings, trust_frame: bool, data: dict[str, Any]) -> Observations:
    model = model() if is_factory(model) else model
    given = [name for name, value in data.items() if value is not None]
    if isinstance(model, Mapping | DataSets):
        if given:
            raise InputError(f"each data set holds its own {given[0]}; give it to DataSet")
        return DataSets(model) if isinstance(model, Mapping) else model
    if isinstance(model, Observations):
        if not isinstance(model, DataSet) and (given or settings.likelihood != "poisson"):
            raise InputError("an objective function fixes the counts, the background and the Poisson likelihood")
        return model.listed() if isinstance(model, DataSet) else model
    if data["counts"] is None:
        raise InputError("sample needs the counts, as in sample(operator, counts)")
    return DataSet(
        model, likelihood=settings.likelihood, epsilon=settings.epsilon, trust_frame=trust_frame, **data
    ).listed()


def with_effects(build: Builder, effects: Mapping[str, Sequence[Effect]]) -> Observations:
    return build().with_effects(effects)


def without_prior(build: Builder) -> Observations:
    return build().without_prior()


def calibrated(build: Builder, gains: Sequence[float]) -> Observations:
    return with_view_gains(build(), gains)


def with_view_gains(source: Observations, gains: Sequence[float]) -> Observations:
    """With these factors on a lone data set's views."""
    return source.with_operator(with_gains(source.operator, gains)) if isinstance(source, DataSet) else source


def rebuilder(run: Ensemble, model: Any, precision: Precision | Mapping[str, Precision] | None) -> Builder:
    """The run's own data, with its stored operators or else with `model`."""
    records = run.header["data_sets"]
    names = [record["name"] for record in records]
    precisions = precision if isinstance(precision, Mapping) else dict.fromkeys(names[:1], precision)
    lacking = any(record["has_precision"] and precisions.get(record["name"]) is None for record in records)
    given = model.values() if isinstance(model, Mapping) else [model]
    if lacking and not all(isinstance(one, Observations) for one in given):
        raise InputError("the run's precision is not stored with it: pass it as precision=")
    if model is None:
        model = run.operators
    elif isinstance(model, Mapping) and all(isinstance(one, Operator) for one in model.values()):
        model = Ensemble(run.store, model).operators
    build = partial(_rebuilt, model, records, run.observed if records else {}, precisions)
    return partial(calibrated, build, run.gains) if run.gains else build


def _rebuilt(
    model: Any, records: list[DataSetRecord], observed: dict[str, dict[str, Array]], precisions: Mapping[str, Any]
) -> Observations:
    model = model() if is_factory(model) else model
    if isinstance(model, Mapping) and all(isinstance(one, DataSet) for one in model.values()):
        model = DataSets(model)
    if isinstance(model, DataSet) and records and records[0]["operator"]["kind"] == EventProjector.kind:
        model = model.listed(always=True)
    if isinstance(model, Observations):
        # It lacks only the effects that the pilot added.
        own = {name: len(data.effects) for name, data in model.data_sets.items()}
        found = {r["name"]: [restore_effect(e) for e in r["effects"][own.get(r["name"], 0) :]] for r in records}
        return model.with_effects(found)
    if not records:
        raise InputError("the run holds no counts, so it needs its objective function to go on")
    operators = model if isinstance(model, Mapping) else {records[0]["name"]: model}
    data_sets = {}
    for record in records:
        name = record["name"]
        if name not in operators:
            raise InputError("the run has several data sets: pass operator= as a mapping from their names")
        data = restored_data_set(record, observed[name], operators[name], precisions.get(name))
        if data.operator.background is not None and (data.operator.background > data.background * (1 + 1e-6)).any():
            raise InputError("the operator's background differs from the one that the run began with")
        data_sets[name] = data
    return joined(data_sets)
