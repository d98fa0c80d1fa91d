"""Operators as plain values and arrays, so that an ensemble file can rebuild its model."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import sirf_hmc.operators.matrix
import sirf_hmc.operators.pet.events
import sirf_hmc.operators.sirf.spectub
import sirf_hmc.operators.spect.projector
import sirf_hmc.operators.ub.projector  # noqa: F401 - a class must be defined before it can be found
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.base import Operator, Stored
from sirf_hmc.registry import class_of, own_kind

OBJECTIVE, UNSTORED = "objective", "other"  # the kinds that cannot be rebuilt
HIDDEN = (
    "this needs the counts and the model, which an objective function does not reveal: "
    "call set_input(data) and set_acquisition_model(model) on the reconstructor"
)


def store_operator(operator: Operator | None) -> Stored:
    """None stands for an objective function."""
    if operator is None:
        return Stored({"kind": OBJECTIVE}, {})
    cls = type(operator)
    stored = operator.stored() if own_kind(cls) else None
    values, arrays = stored or ({}, {})
    kind = UNSTORED if stored is None else cls.kind
    facts = {"operator": vars(cls).get("title") or cls.__name__, **operator.facts()}
    common = {"kind": kind, "class": cls.__name__, "view_axis": operator.view_axis, "facts": facts}
    return Stored({**values, **common, "portable": stored is not None and values.get("portable", cls.portable)}, arrays)


def restore_operator(values: Mapping[str, Any], arrays: Mapping[str, Array], grid: ImageGrid | None) -> Operator:
    if values["kind"] == OBJECTIVE:
        raise InputError(HIDDEN)
    import_module("sirf_hmc.operators.placed")  # it stores its inner operator by this module
    cls = class_of(Operator, values["kind"])  # type: ignore[type-abstract]
    if cls is None:
        how = "is not stored with it:" if values["kind"] == UNSTORED else "is not defined here: import its class, or"
        raise InputError(f"the run's {values.get('class', 'operator')} {how} pass it as operator=")
    try:
        return cls.restored(values, arrays, grid)
    except (KeyError, TypeError, ValueError) as error:
        reason = error if isinstance(error, InputError) else "a value is missing or of the wrong kind"
        raise InputError(f"the run's stored operator is damaged: {reason}") from None
