"""The settings of a run: defaults, presets and checks."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real
from typing import Any

from sirf_hmc import defaults
from sirf_hmc.errors import InputError
from sirf_hmc.keywords import only
from sirf_hmc.model.data_sets import LIKELIHOODS
from sirf_hmc.sampling.boundaries import BOUNDARIES
from sirf_hmc.sampling.chain import SHORTEST_WARMUP, Dynamics
from sirf_hmc.sampling.integrators import INTEGRATORS
from sirf_hmc.validation import number_between, whole_number

DEFAULT_PRIOR = defaults.PRIOR
MOST_OUTLINE_ERROR = 3  # mm; a layer has no cells further out than a few times this
LEADERS = 2  # chains with starts of their own, so that R-hat can still show a chain that has not left its start
ALLOWANCES = ("auto", "fit", "none")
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
CHOICES: dict[str, Collection[str]] = {
    "likelihood": LIKELIHOODS,
    "start": ("mlem", "sgd"),
    "boundary": BOUNDARIES,
    "integrator": INTEGRATORS,
    "mass": ("tuned", "identity"),
    "ladder": ("tuned", "geometric"),
    "preset": PRESETS,
    "stray": ALLOWANCES,
    "heads": ALLOWANCES,
    "resolution": ALLOWANCES,
    "scatter_scale": ALLOWANCES,
}
LOWEST = {"chains": 1, "warmup": 0, "draws": 1, "thin": 1, "seed": 0, "replicas": 1, "max_gradients": 1}
BETWEEN = {
    "epsilon": (0, math.inf),
    "target_accept": (0, 1),
    "ladder_ratio": (1, math.inf),
    "max_temperature": (1, math.inf),
    "target_ess": (0, math.inf),
}


@dataclass(frozen=True, kw_only=True)
class Settings(Dynamics):
    """Everything that decides a run's draws, apart from its data. docs/sampling.md explains each."""

    chains: int = defaults.CHAINS
    draws: int = defaults.DRAWS
    thin: int = 1
    shared_warmup: float = defaults.SHARED_WARMUP
    likelihood: str = defaults.LIKELIHOOD
    epsilon: float = defaults.EPSILON
    stray: str = "auto"
    heads: str = "auto"
    resolution: str = "auto"
    scatter_scale: str = "auto"
    outline_error: float = 0.0
    prior: str = DEFAULT_PRIOR
    start: str = defaults.START
    preset: str = "default"
    target_ess: float | None = None

    def __post_init__(self) -> None:
        given = vars(self)
        for name, choices in CHOICES.items():
            _check_choice(name, given[name], choices)
        for name, lowest in LOWEST.items():
            object.__setattr__(self, name, whole_number(name, given[name], lowest))
        for name, (low, high) in BETWEEN.items():
            if given[name] is not None:
                object.__setattr__(self, name, number_between(name, given[name], low, high))
        for name in ("persistence", "shared_warmup"):
            if not isinstance(given[name], Real) or not 0 <= given[name] < 1:
                raise InputError(f"{name} must be a number from 0 to below 1, not {given[name]!r}")
            object.__setattr__(self, name, float(given[name]))
        if not isinstance(self.outline_error, Real) or not 0 <= self.outline_error <= MOST_OUTLINE_ERROR:
            raise InputError(f"outline_error= must be from 0 to {MOST_OUTLINE_ERROR} mm, not {self.outline_error!r}")
        object.__setattr__(self, "outline_error", float(self.outline_error))
        if self.steps is not None:
            ends = tuple(self.steps) if isinstance(self.steps, tuple | list) else (self.steps,) * 2
            if len(ends) != 2:
                raise InputError(f"steps must be a number, or the fewest and the most, not {self.steps}")
            fewest = whole_number("steps", ends[0], 1)
            object.__setattr__(self, "steps", (fewest, whole_number("the most steps", ends[1], fewest)))
        if self.subsets is not None:
            object.__setattr__(self, "subsets", whole_number("subsets", self.subsets))
            if self.subsets > 1 and self.replicas > 1:
                raise InputError("subsets= needs one replica: the hotter ones stray too far from any one reference")
        if self.max_temperature is not None and self.replicas == 1:
            raise InputError("max_temperature needs replicas of 2 or more")

    @property
    def fork(self) -> int:
        """The iterations that further chains share with the first `LEADERS`. Only chains that mix fast soon part."""
        fast = self.boundary == "smooth" and self.mass == "tuned" and self.steps is None
        return round(self.shared_warmup * self.warmup) if fast and self.warmup >= SHORTEST_WARMUP else 0

    @classmethod
    def resolve(cls, **given: Any) -> Settings:
        """Defaults, overridden by the preset, overridden by whatever is given and is not None."""
        only(given, cls, Dynamics)
        given = {name: value for name, value in given.items() if value is not None}
        preset = given.get("preset", "default")
        _check_choice("preset", preset, PRESETS)
        if "target_ess" in given and "draws" not in given:
            # The first look at the goal comes once it could have been met.
            goal = number_between("target_ess", given["target_ess"], 0, math.inf)
            given["draws"] = max(math.ceil(goal / whole_number("chains", given.get("chains", cls.chains), 1)), 100)
        return cls(**PRESETS[preset] | given)


def _check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
