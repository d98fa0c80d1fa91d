"""Summaries of one quantity over the draws, with ArviZ's convergence diagnostics."""

from __future__ import annotations

import math
import os
import warnings
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array

_NUMBERS = ("mean", "sd", "lower", "upper", "mcse", "ess", "ess_tail", "r_hat", "level")


@cache
def arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # its notice about a coming release
        try:
            return import_module("arviz")
        except OSError:  # It notes the day of that notice in the home folder, which may not be writable.
            from unittest.mock import patch

            with TemporaryDirectory() as spare, patch.dict(os.environ, XDG_CACHE_HOME=spare):
                return import_module("arviz")


@dataclass(frozen=True)
class Estimate:
    """A posterior mean with its sd and central interval. `mcse` is the mean's Monte Carlo error.

    `values` holds the draws as (chain, draw). In a run with cut parameters, `conditional` holds them with those at
    their stated values, and the effective draws and R-hat are of these. A stuck series has no effective draws.
    """

    mean: float
    sd: float
    lower: float
    upper: float
    mcse: float
    ess: float
    ess_tail: float
    r_hat: float
    level: float
    values: Array = field(repr=False, compare=False)
    conditional: Array | None = field(default=None, repr=False, compare=False, kw_only=True)

    @property
    def trace(self) -> Array:
        """The draws as the chains made them."""
        return self.values if self.conditional is None else self.conditional

    @classmethod
    def of(cls, values: Array, level: float = 0.95) -> Estimate:
        if not 0 < level < 1:
            raise InputError(f"the interval's level must be between 0 and 1, not {level}")
        values = np.asarray(values, float)
        if not values.size or not np.isfinite(values).all():
            return cls(math.nan, math.nan, math.nan, math.nan, math.inf, 0.0, 0.0, math.inf, level, values)
        lower, upper = (float(end) for end in np.quantile(values, [(1 - level) / 2, (1 + level) / 2]))
        mean, sd = float(values.mean()), float(values.std(ddof=min(values.size - 1, 1)))
        if values.shape[1] < 8 or is_stuck(values):
            return cls(mean, sd, lower, upper, math.inf, 0.0, 0.0, math.inf, level, values)
        az = arviz()
        # ArviZ takes a spread below 1e-15 for a constant, so the units must not reach it.
        standard = (values - mean) / sd
        half = values.shape[1] // 2
        split = standard if len(values) > 1 else standard[0, : 2 * half].reshape(2, half)
        with np.errstate(all="ignore"):
            ess, tail = (
                float(az.ess(standard, method="bulk")),
                float(az.ess(standard, method="tail", prob=(0.05, 0.95))),
            )
            mcse, r_hat = sd * float(np.ravel(az.mcse(standard))[0]), float(az.rhat(split))
        return cls(mean, sd, lower, upper, mcse, ess, tail, r_hat if math.isfinite(r_hat) else math.inf, level, values)

    @classmethod
    def widened(cls, values: Array, plain: Array, level: float = 0.95) -> Estimate:
        """`values` are the `plain` draws moved by cut parameters. Those are independent, and would pass for mixing."""
        whole = cls.of(values, level)
        if math.isnan(whole.mean) or np.array_equal(values, plain):
            return whole
        own = cls.of(plain, level)
        mcse = math.sqrt(own.mcse**2 + float((values - plain).var()) / values.size)
        return replace(whole, mcse=mcse, ess=own.ess, ess_tail=own.ess_tail, r_hat=own.r_hat, conditional=plain)

    def probability_above(self, threshold: float) -> float:
        return float((self.values > threshold).mean())

    def as_dict(self) -> dict[str, float | None]:
        """For JSON, which has no infinity or NaN."""
        numbers = {key: value for key, value in vars(self).items() if key in _NUMBERS}
        return {key: value if math.isfinite(value) else None for key, value in numbers.items()}

    def __str__(self) -> str:
        return f"{self.mean:.4g} ± {self.sd:.2g} ({self.level:.0%} interval {self.lower:.4g} to {self.upper:.4g})"


def is_stuck(values: Array) -> bool:
    """Whether some chain seldom moves, or moves by rounding alone. ArviZ calls such a series well mixed."""
    moves = (np.diff(values, axis=1) != 0).mean(axis=1)
    rounding = np.ptp(values, axis=1) <= 1e-6 * np.abs(values).max(axis=1)
    return bool(((moves < 0.05) | rounding).any())


def running_mean(values: Array) -> Array:
    """The mean of each chain's draws so far."""
    return np.cumsum(values, axis=-1) / np.arange(1, values.shape[-1] + 1)
