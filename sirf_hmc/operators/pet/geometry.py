"""The sinograms of a cylindrical PET scanner, in STIR's conventions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.validation import number_between, whole_number

MM_A_PS = 0.299792458 / 2  # how far an annihilation lies from the middle, for each ps between its photons


class Segment(NamedTuple):
    """The sinograms that sum the ring differences from `lowest` to `highest`."""

    lowest: int
    highest: int
    sinograms: int


@dataclass(frozen=True)
class PETGeometry:
    """Counts are (timing bin, sinogram, view, bin), as SIRF's are.

    The line of view φ and offset s runs through (x, y) = (s cos φ + a sin φ, s sin φ - a cos φ). The timing bins lie
    evenly about its middle, in the order of rising a.

    Attributes:
        detectors: In each ring.
        radius: In mm, the mean depth of interaction included.
        ring_spacing: In mm.
        views: Over half a circle.
        bins: In each view.
        segments: In the order of the counts.
        first_angle: Of view 0, in degrees.
        bin_size: In mm, if the bins are arc-corrected.
        timing_bins: Their number.
        timing_width: Of each, in ps.
        timing_resolution: The FWHM, in ps; 0 with no time of flight.
    """

    detectors: int
    radius: float
    ring_spacing: float
    views: int
    bins: int
    segments: tuple[Segment, ...]
    first_angle: float = 0.0
    bin_size: float | None = None
    timing_bins: int = 1
    timing_width: float = 0.0
    timing_resolution: float = 0.0

    def __post_init__(self) -> None:
        for name in ("detectors", "views", "bins", "timing_bins"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name)))
        for name in ("radius", "ring_spacing", *["bin_size"] * (self.bin_size is not None)):
            object.__setattr__(self, name, number_between(name, getattr(self, name), 1e-3, 1e5))
        if self.timing_bins > 1 or self.timing_width or self.timing_resolution:
            for name in ("timing_width", "timing_resolution"):
                object.__setattr__(self, name, number_between(f"{name}, in ps,", getattr(self, name), 10, 1e5))
        object.__setattr__(self, "first_angle", number_between("first_angle", self.first_angle, -720, 720))
        segments = tuple(Segment(int(a), int(b), whole_number("a segment's sinograms", n)) for a, b, n in self.segments)
        if not segments or any(not -9999 <= one.lowest <= one.highest <= 9999 for one in segments):
            raise InputError("a PET scan needs segments, each with its lowest ring difference before its highest")
        object.__setattr__(self, "segments", segments)
        reach = self.bins // 2
        if 2 * reach >= self.detectors if self.bin_size is None else reach * self.bin_size >= self.radius:
            raise InputError(f"{self.bins} bins do not fit inside the ring")

    @classmethod
    def cylindrical(
        cls,
        rings: int,
        detectors: int,
        radius: float,
        ring_spacing: float,
        bins: int,
        *,
        span: int = 1,
        max_ring_difference: int | None = None,
        mashing: int = 1,
        timing_bins: int = 1,
        timing_width: float = 0.0,
        timing_resolution: float = 0.0,
    ) -> PETGeometry:
        """A scanner's usual sinograms, with segments in the order 0, +1, -1, +2 and so on.

        Args:
            rings: Their number.
            detectors: In each ring.
            radius: In mm, the mean depth of interaction included.
            ring_spacing: In mm.
            bins: In each view.
            span: The ring differences in a segment. With an even span, the middle segment has one more.
            max_ring_difference: By default, all.
            mashing: The views that are summed into one.
            timing_bins: Their number.
            timing_width: Of each, in ps.
            timing_resolution: The FWHM, in ps; 0 with no time of flight.

        Returns:
            The geometry.
        """
        rings, span = whole_number("rings", rings), whole_number("span", span)
        most = rings - 1 if max_ring_difference is None else whole_number("max_ring_difference", max_ring_difference, 0)
        if not span // 2 <= most < rings:
            raise InputError(f"max_ring_difference must be from {span // 2} to {rings - 1}, not {most}")
        if whole_number("detectors", detectors) % (2 * whole_number("mashing", mashing)):
            raise InputError(f"{detectors} detectors cannot be mashed by {mashing}")
        segments = [Segment(-(span // 2), span // 2, rings if span == 1 else 2 * rings - 1)]
        for low in range(span // 2 + 1, most + 1, span):
            high = min(low + span - 1, most)
            count = rings - low if low == high else 2 * (rings - low) - 1
            segments += [Segment(low, high, count), Segment(-high, -low, count)]
        views, offset = detectors // (2 * mashing), 180 * (mashing - 1) / detectors
        timing = timing_bins, timing_width, timing_resolution
        return cls(detectors, radius, ring_spacing, views, bins, tuple(segments), offset, None, *timing)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.timing_bins, sum(segment.sinograms for segment in self.segments), self.views, self.bins

    @property
    def lines(self) -> tuple[int, int, int, int]:
        """The shape of the counts once they are summed over the timing bins."""
        return 1, *self.shape[1:]

    @property
    def angles(self) -> Array:
        """Of the views, in radians."""
        return math.radians(self.first_angle) + np.arange(self.views) * math.pi / self.views

    def offsets(self, shift: int = 0) -> Array:
        """Each bin's distance from the axis in mm, or that of the bin `shift` further on."""
        number = np.arange(self.bins) - self.bins // 2 + shift
        return number * self.bin_size if self.bin_size else self.radius * np.sin(number * math.pi / self.detectors)

    def ray_offsets(self, rays: int) -> Array:
        """(bin, ray): those of so many rays, spread evenly across each bin."""
        widths = (self.offsets(1) - self.offsets(-1))[:, None] / 2
        return self.offsets()[:, None] + widths * ((np.arange(rays) + 0.5) / rays - 0.5)

    def slopes(self) -> Array:
        """(bin, segment): the tangent of each line's tilt."""
        rises = np.array([(one.lowest + one.highest) / 2 * self.ring_spacing for one in self.segments])
        return rises / (2 * np.sqrt(self.radius**2 - self.offsets() ** 2))[:, None]

    def axial_step(self, segment: Segment) -> float:
        """Between its sinograms, in mm."""
        return self.ring_spacing / (1 + (segment.lowest != segment.highest))
