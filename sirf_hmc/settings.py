"""The settings that decide a run's draws, with their presets and checks. `keywords` declares them."""

from __future__ import annotations

import math
from dataclasses import field, make_dataclass
from typing import TYPE_CHECKING, Annotated, Any, TypedDict

import msgspec
import numpy as np

from sirf_hmc import defaults
from sirf_hmc.errors import InputError
from sirf_hmc.keywords import SamplingOptions, declared, only
from sirf_hmc.validation import whole_number

LEADERS = 2  # chains with starts of their own, so that R-hat can still show a chain that has not left its start
SHORTEST_WARMUP = 40  # a shorter one has not reached equilibrium when subsets are tried, or when chains branch
LIMITS = {"ge": "{} or more", "gt": "above {}", "le": "at most {}", "lt": "below {}"}
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "published": {
        "likelihood": "chi2",
        "prior": "flat",
        "start": "sgd",
        "boundary": "reflect",
        "integrator": "leapfrog",
        "mass": "identity",
        "steps": (10, 20),
        "target_accept": 0.7,
        "replicas": 10,
        "ladder": "geometric",
        "ladder_ratio": 1.25,
        "thin": 2,
        "persistence": 0.0,
        "shared_warmup": 0.0,
    },
}


class _Prior(TypedDict):
    prior: str


def checked(group: type, name: str, value: Any) -> Any:
    """A plain value that meets its declaration, or None."""
    kind, meta, _, flag = declared(group)[name]
    plain = value.item() if isinstance(value, np.generic) else value
    try:
        if not (isinstance(plain, float) and math.isinf(plain)):
            return msgspec.convert(plain, Annotated[kind, meta] | None)
    except msgspec.ValidationError:
        pass
    limits = " and ".join(
        text.format(getattr(meta, key)) for key, text in LIMITS.items() if getattr(meta, key) is not None
    )
    wanted = {str: "one of " + flag["metavar"].replace("|", ", "), int: f"a whole number, {limits}"}
    raise InputError(f"{name}= must be {wanted.get(kind, f'a number, {limits}')}, not {value!r}")


if TYPE_CHECKING:

    class _Fields:
        def __init__(self, **values: Any) -> None: ...

        def __getattr__(self, name: str) -> Any: ...

else:
    _DEFAULTS = {name: one.default for name, one in declared(SamplingOptions).items()} | {"prior": defaults.PRIOR}
    _Fields = make_dataclass(
        "_Fields", [(name, Any, field(default=value)) for name, value in _DEFAULTS.items()], frozen=True
    )


class Settings(_Fields):
    """An attribute for each of the `SamplingOptions`, and the prior's name."""

    def __init__(self, **values: Any) -> None:
        only(values, SamplingOptions, _Prior)
        given = {name: value for name, value in values.items() if value is not None}
        for name in [name for name in given if name not in ("prior", "steps")]:
            given[name] = checked(SamplingOptions, name, given[name])
        if "steps" in given:
            ends = tuple(given["steps"]) if isinstance(given["steps"], tuple | list) else (given["steps"],) * 2
            if len(ends) != 2:
                raise InputError(f"steps must be a number, or the fewest and the most, not {given['steps']}")
            fewest = whole_number("steps", ends[0], 1)
            given["steps"] = fewest, whole_number("the most steps", ends[1], fewest)
        super().__init__(**given)
        if (self.subsets or 1) > 1 and self.replicas > 1:
            raise InputError("subsets= needs one replica: the hotter ones stray too far from any one reference")
        if self.max_temperature is not None and self.replicas == 1:
            raise InputError("max_temperature needs replicas of 2 or more")

    def as_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def changed(self, **values: Any) -> Settings:
        return Settings(**self.as_dict() | values)

    @property
    def fork(self) -> int:
        """The iterations that further chains share with the first `LEADERS`. Only chains that mix fast soon part."""
        fast = self.boundary == "smooth" and self.mass == "tuned" and self.steps is None
        return round(self.shared_warmup * self.warmup) if fast and self.warmup >= SHORTEST_WARMUP else 0

    @classmethod
    def resolve(cls, **given: Any) -> Settings:
        """Defaults, overridden by the preset, overridden by whatever is given and is not None."""
        given = {name: value for name, value in given.items() if value is not None}
        settings = cls(**PRESETS[checked(SamplingOptions, "preset", given.get("preset", "default"))] | given)
        if settings.target_ess and "draws" not in given:
            # The first look at the goal comes once it could have been met.
            return settings.changed(draws=max(math.ceil(settings.target_ess / settings.chains), 100))
        return settings
