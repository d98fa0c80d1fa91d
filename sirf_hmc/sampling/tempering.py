"""Parallel tempering: a ladder of temperatures whose neighbours swap, even and odd pairs in turn."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcinv

from sirf_hmc.geometry import Array

SWAP_TARGET = 0.4
WIDEST_GAP = math.log(4)


class Ladder(NamedTuple):
    """`gaps` are the log ratios of neighbouring temperatures; the other sums are for each pair."""

    gaps: Array
    tried: Array
    accepted: Array  # summed probabilities
    shortfall: Array  # summed -log ratios: they measure a gap even when it never swaps
    heading: Array  # for the state on each rung: 1 after the coldest rung, -1 after then reaching the hottest
    round_trips: float = 0.0

    @classmethod
    def geometric(cls, replicas: int, ratio: float) -> Ladder:
        return cls.unused(np.full(replicas - 1, math.log(ratio)))

    @classmethod
    def unused(cls, gaps: Array) -> Ladder:
        tried, accepted, shortfall = np.zeros((3, gaps.size))
        return cls(gaps, tried, accepted, shortfall, np.zeros(gaps.size + 1))

    @property
    def temperatures(self) -> Array:
        return np.exp(np.concatenate([[0], np.cumsum(self.gaps)]))

    def barriers(self) -> Array:
        """The sd of each pair's log swap ratio, which is proportional to its gap.

        For a Gaussian log ratio of sd b, the mean is -b²/2 and the swap rate erfc(b / √8).
        """
        tried = np.maximum(self.tried, 1)
        rate = (self.accepted + 0.25) / (tried + 0.5)
        from_rate = math.sqrt(8) * erfcinv(rate)
        return np.where(
            rate < 0.1, np.maximum(from_rate, np.sqrt(2 * np.maximum(self.shortfall, 0) / tried)), from_rate
        )

    def tuned(self, hottest: float | None) -> Ladder:
        """Gaps that swap at the target rate, or at equal rates if the hottest temperature is fixed."""
        if not self.tried.size or self.tried.min() < 3:
            return self
        gaps = self.gaps * np.clip(_barrier(SWAP_TARGET) / self.barriers(), 0.1, 3) ** 0.8
        gaps = np.minimum(gaps, WIDEST_GAP) if hottest is None else gaps * math.log(hottest) / gaps.sum()
        return Ladder.unused(gaps)

    def replicas_needed(self) -> int:
        """How many replicas would span these temperatures at the target swap rate."""
        return math.ceil(self.barriers().sum() / _barrier(SWAP_TARGET)) + 1

    def swapped(self, rng: np.random.Generator, energies: Array, parity: int) -> tuple[Ladder, Array]:
        """Try the pairs of one parity. Also returns, for each rung, the rung whose state it takes."""
        pairs = np.arange(parity, self.gaps.size, 2)
        log_ratio = (np.diff(1 / self.temperatures) * np.diff(energies))[pairs]
        chance = np.exp(np.minimum(log_ratio, 0))
        taken = pairs[rng.random(pairs.size) < chance]
        order = np.arange(energies.size)
        order[taken], order[taken + 1] = taken + 1, taken
        sums = np.array([self.tried, self.accepted, self.shortfall])
        sums[:, pairs] += np.array([np.ones(pairs.size), chance, -log_ratio])
        heading = self.heading[order]
        trips = self.round_trips + float(heading[0] < 0)
        heading[-1], heading[0] = -abs(heading[-1]), 1
        return Ladder(self.gaps, sums[0], sums[1], sums[2], heading, trips), order


def _barrier(rate: float) -> float:
    return float(math.sqrt(8) * erfcinv(rate))


def first_ratio(size: int) -> float:
    """The energy's variance is about T² for each coordinate, so the workable gap falls as 1/√N."""
    return math.exp(min(_barrier(SWAP_TARGET) / math.sqrt(size), WIDEST_GAP))
