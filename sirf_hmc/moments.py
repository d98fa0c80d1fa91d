"""A running mean and variance, of NumPy arrays or of tensors."""

from __future__ import annotations

from typing import Any, NamedTuple


class Moments(NamedTuple):
    """Welford's sums, which keep their precision when the sd is tiny beside the mean."""

    seen: float = 0.0
    mean: Any = 0.0
    squares: Any = 0.0  # of the differences from the mean

    @classmethod
    def empty(cls, like: Any) -> Moments:
        return cls(0.0, 0 * like, 0 * like)

    def updated(self, values: Any) -> Moments:
        change = values - self.mean
        mean = self.mean + change / (self.seen + 1)
        return Moments(self.seen + 1, mean, self.squares + change * (values - mean))

    @property
    def variance(self) -> Any:
        """It divides by the number seen."""
        return self.squares / self.seen
