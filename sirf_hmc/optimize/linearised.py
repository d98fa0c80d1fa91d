"""The potential of a layered image to second order about a first fit."""

from __future__ import annotations

import math

import numpy as np

from sirf_hmc.arrays import to_numpy
from sirf_hmc.geometry import Array
from sirf_hmc.model.blocks import Parameters
from sirf_hmc.model.effects import PEAK_SPREAD, PeakSensitivity
from sirf_hmc.model.layered import LayeredPosterior

ITERATIONS = 30
STEP = 0.01  # the relative change over which a curvature is measured
LEVEL_CURVATURE = 0.5  # by a log level, of Jeffreys's prior at a peak
OWN_SHARE = 0.25  # about this much of the counts in a cell's bins comes from cells that move with it


class Linearised:
    """The Gauss–Newton model of the potential about a fit, in the log cells. Its curvature is never negative."""

    def __init__(self, fitted: LayeredPosterior) -> None:
        self.fitted, self._voxel = fitted, fitted.prior.cells.voxel
        vector = fitted.inside(np.empty(0))
        image, self.parameters = fitted.parts(vector)
        self.opened = fitted.opened(vector, self.parameters)
        self.amounts = self.opened[0].share * fitted.prior.start
        self._image, self.sensitivity = to_numpy(image) + 1e-30, to_numpy(fitted.term.sensitivity)
        self.by_image = self._slopes(self._image, self.parameters)
        self._sizes = np.bincount(fitted.pieces)
        self._diagonal = fitted.stiffness + OWN_SHARE * fitted.cell_counts + 0.1
        self._levels = OWN_SHARE * np.bincount(fitted.pieces, fitted.cell_counts) + LEVEL_CURVATURE

    def _slopes(self, image: Array, parameters: Parameters) -> Array:
        return to_numpy(self.fitted.term.slopes(self.fitted.lattice.tensor(image), parameters, False).image)

    def image(self, amounts: Array) -> Array:
        return np.bincount(self._voxel, amounts, self._image.size)

    def by_change(self, change: Array) -> Array:
        """What a change of the image adds to the data term's gradient."""
        size = math.sqrt((self.sensitivity @ (change**2 / self._image)) / (self.sensitivity @ self._image))
        step = STEP / (size or 1)
        return (self._slopes(self._image + step * change, self.parameters) - self.by_image) / step

    def _raised(self, name: str, index: int) -> Parameters:
        values = self.parameters[name].clone()
        values[index] *= math.exp(STEP)
        return {**self.parameters, name: values}

    def by_value(self, name: str, index: int) -> Array:
        """The same, for the log of one of a block's values."""
        return (self._slopes(self._image, self._raised(name, index)) - self.by_image) / STEP

    def settled(self, by_block: dict[str, Array], by_prior: Array) -> tuple[dict[str, Array], Array]:
        """Let the further peaks' sensitivities follow. They leave the first peak to set the image's amount."""
        peaks = [name for name in self.parameters if name.endswith(PeakSensitivity.kind)]
        if not peaks:
            return by_block, by_prior
        image, couplings = self.fitted.lattice.tensor(self._image), np.array([self.by_value(name, 0) for name in peaks])

        def by_peaks(parameters: Parameters) -> Array:
            slopes = self.fitted.term.slopes(image, parameters, False).parameters
            return np.array([float(slopes[name] * parameters[name]) for name in peaks])

        def pull(logs: Array, parameters: Parameters) -> Array:
            return (by_peaks(parameters) - at_fit) / STEP + couplings @ self.image(self.amounts * logs)

        def settle(logs: Array, parameters: Parameters) -> Array:
            return logs - np.linalg.solve(curvature, pull(logs, parameters)) @ own

        at_fit, own = by_peaks(self.parameters), np.array([self.relaxed(coupling)[0] for coupling in couplings])
        curvature = np.array([pull(logs, self._raised(name, 0)) for name, logs in zip(peaks, own, strict=True)]).T
        curvature += np.eye(len(peaks)) / PEAK_SPREAD**2
        return {
            name: np.array([settle(row, self._raised(name, n)) for n, row in enumerate(rows)])
            for name, rows in by_block.items()
        }, settle(by_prior, self.parameters)

    def _curvature(self, logs: Array) -> tuple[Array, Array]:
        pieces, by_image = self.fitted.pieces, self.by_change(self.image(self.amounts * logs))
        levels = LEVEL_CURVATURE * np.bincount(pieces, logs) / self._sizes**2
        return self.amounts * by_image[self._voxel] + self.fitted.laplacian(logs) + levels[pieces], by_image

    def _preconditioned(self, force: Array) -> Array:
        pieces = self.fitted.pieces
        return force / self._diagonal + (np.bincount(pieces, force) / self._levels)[pieces]

    def relaxed(self, by_image: Array, by_logs: Array | float = 0.0) -> tuple[Array, Array]:
        """The change of the log cells that answers these gradients, and what is then left of the first.

        By conjugate gradients. They are written out because they carry the second result along.
        """
        force = -(self.amounts * by_image[self._voxel] + by_logs)
        logs, direction, before = np.zeros_like(force), np.zeros_like(force), 1.0
        for _ in range(ITERATIONS):
            scaled = self._preconditioned(force)
            direction, before = scaled + (force @ scaled) / before * direction, force @ scaled
            answer, seen = self._curvature(direction)
            if not direction @ answer > 0:
                break
            step = before / (direction @ answer)
            logs, force, by_image = logs + step * direction, force - step * answer, by_image + step * seen
        return logs, by_image

    def pulled(self, by_logs: Array) -> Array:
        """What the prior would add to the log cells, if this were its gradient at the true ones."""
        return self.relaxed(np.zeros_like(self.by_image), by_logs)[0]

    def growth_slopes(self, by_image: Array) -> Array:
        """From a gradient by the image, that by each outline layer's growth at a fixed number of counts."""
        dtype = self.opened[1].dtype
        (_, growth, gain), (_, counts_by_growth, counts) = (
            self.fitted.layers.pull_back(*self.opened, by.astype(dtype), np.zeros(self.amounts.size, dtype))
            for by in (by_image, self.sensitivity)
        )
        return growth - gain * counts_by_growth / np.maximum(counts, np.abs(counts_by_growth) + 1e-12)
