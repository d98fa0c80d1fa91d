"""From an activity image and a body to the counts in every energy window of a scan."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from sirf_hmc.geometry import Array, EnergyWindow, ScanGeometry, Vector
from sirf_hmc.physics import kernels, materials
from sirf_hmc.physics.camera import Camera
from sirf_hmc.physics.emissions import Line, within
from sirf_hmc.physics.rays import ray_sums
from sirf_hmc.physics.response import DISTANCES, WIDTHS, on_face

BATCH = 25_000  # photons with one stream of random numbers, so that the result does not depend on the threads
DECAYS, BEYOND = 4, 20  # for so many photons, one is followed unscattered, and one from each image past the rows
LONGEST_PATH = 800.0  # mm of water
FINEST_STEP = 4.0  # mm; rays need be no closer
PLANES = len(DISTANCES)
Seed = int | Sequence[int]


class Body(NamedTuple):
    """What photons cross.

    Attributes:
        density: (z, y, x), over that of water. The scanner's axis runs through the middle of each slice.
        spacing: In mm.
        coherent: Whether it has bound electrons, and so coherent scatter; else they are free.
    """

    density: Array
    spacing: Vector
    coherent: bool = True

    @classmethod
    def of(cls, mu: Array, spacing: Vector, energy: float, coherent: bool = True) -> Body:
        """Water that attenuates as `mu` does, in 1/cm at `energy` keV."""
        water = materials.tables(materials.WATER, bound=coherent).mu[0, materials.row(energy), 2]
        return cls(np.asarray(mu, np.float32) / np.float32(10 * water), spacing, coherent)


class Counts(NamedTuple):
    """Each is (window, view, row, bin). The photopeak's own lines are those within its window.

    Attributes:
        scattered: Photons of any line that scattered in the body.
        own_core: Unscattered photons of the photopeak's own lines, in the core of the camera's response.
        own_tails: The same, in its tails.
        other_core: Unscattered photons of the other lines, in the core.
        other_tails: The same, in the tails.
        beyond: All five together, for each image of what lies past the rows.
    """

    scattered: Array
    own_core: Array
    own_tails: Array
    other_core: Array
    other_tails: Array
    beyond: Array

    @property
    def total(self) -> Array:
        return sum(self[:-1], self.beyond.sum(axis=0))


class _Emitted(NamedTuple):
    sites: Array
    decays: Array


class Transport:
    """Monte Carlo transport for one nuclide and camera, with forced detection.

    Its unit is the projector's: a voxel of value 1 in air gives one count a view from the photopeak's own lines.

    Args:
        lines: The nuclide's photons.
        camera: What counts them.
        windows: The photopeak first, and then any others to predict.
        threads: They do not change the result.
    """

    def __init__(
        self, lines: Sequence[Line], camera: Camera, windows: Sequence[EnergyWindow], threads: int = 1
    ) -> None:
        self.camera, self.windows, self.threads = camera, tuple(windows), threads
        lowest = min(window.lower for window in windows)
        self.cutoff = max(lowest - 3.5 * float(camera.energy_sigma(lowest)), 2 * materials.LOWEST)
        self.lines = [line for line in lines if line.energy >= self.cutoff]
        self.own = within(self.lines, windows[0])
        self._unit = float(on_face(camera.unscattered(self.own, windows[0])))
        self._widths = WIDTHS if camera.collimator else ()
        energies = materials.energies()[: materials.row(max(self.lines).energy) + 1]
        efficiency = np.zeros((len(energies), len(windows), PLANES, 1 + len(WIDTHS)))
        counted = energies >= self.cutoff - materials.ENERGY_STEP
        efficiency[counted] = camera.efficiency(energies[counted], windows, self.lines)
        self._table = self._lanes(efficiency)
        # A line gets photons by the most that one of them could add, at its own energy or any lower.
        worth = np.maximum.accumulate(on_face(efficiency).sum(axis=1))
        self._energies, self._yields = np.array(self.lines).T
        self._chances = self._yields * worth[materials.row(self._energies)]
        self._chances /= self._chances.sum()

    def _lanes(self, efficiency: Array) -> Array:
        """(row, distance, lane). A lane is a window and a blur: the core's at one distance, or one width of tail."""
        lanes = np.zeros((len(efficiency), PLANES, PLANES + len(self._widths), len(self.windows)), np.float32)
        for plane in range(PLANES):
            lanes[:, plane, plane] = efficiency[:, :, plane, 0]
            lanes[:, plane, PLANES:] = efficiency[:, :, plane, 1 : 1 + len(self._widths)].transpose(0, 2, 1)
        lanes = lanes.reshape(len(efficiency), PLANES, -1) / np.float32(self._unit)
        return np.where(lanes > 1e-9, lanes, 0)  # subnormal numbers are slow

    def _unscattered(self, lines: Sequence[Line], water: materials.Tables) -> Array:
        """The lanes of these lines together, behind each path of water."""
        energies, yields = np.reshape(lines, (-1, 2)).T
        paths = np.arange(0, LONGEST_PATH, kernels.PATH_STEP)
        passing = yields * np.exp(-np.outer(paths, water.mu[0, materials.row(energies), 2]))
        return self._lanes(np.tensordot(passing, self.camera.efficiency(energies, self.windows, self.lines), 1))

    def _emitted(self, activity: Array, body: Body, water: materials.Tables, photons: int, seed: Seed) -> _Emitted:
        rng, voxels = _stream(seed, 0), np.flatnonzero(activity)
        running = np.cumsum(activity.ravel()[voxels], dtype=float)
        # Even steps through the activity, and through the lines, leave less noise than independent draws.
        chosen = voxels[np.searchsorted(running[:-1], (np.arange(photons) + rng.random()) * (running[-1] / photons))]
        index = np.column_stack(np.unravel_index(chosen, activity.shape))
        places = (index + rng.random(index.shape) - np.array(activity.shape) / 2) * body.spacing
        line = np.searchsorted(np.cumsum(self._chances)[:-1], (np.arange(photons) * kernels.GOLDEN + rng.random()) % 1)
        weights = self._yields[line] / self._chances[line] * running[-1] / photons
        starts = np.column_stack([places, self._energies[line], weights])
        density, spacing = np.ascontiguousarray(body.density, np.float32), np.array(body.spacing, float)
        densest = max(float(density.max()), 1e-6)

        def batch(first: int) -> Array:
            own = starts[first : first + BATCH]
            return kernels.track(_stream(seed, 1, first), water, density, densest, spacing, own, self.cutoff)

        with ThreadPoolExecutor(self.threads) as pool:
            sites = np.concatenate(list(pool.map(batch, range(0, photons, BATCH))))
        places = places[::DECAYS]
        decays = np.column_stack([places, np.full(len(places), running[-1] / len(places))]).astype(np.float32)
        return _Emitted(_by_column(sites), _by_column(decays))

    def counts(
        self,
        activity: Array,
        body: Body,
        geometry: ScanGeometry,
        photons: int,
        seed: int = 0,
        middle: float = 0.0,
        beyond: Sequence[Array] = (),
    ) -> Counts:
        """The expected counts of `activity`, which is on the body's grid.

        Args:
            activity: Never negative.
            body: It may be longer than the detector.
            geometry: The views.
            photons: How many to follow.
            seed: It fixes the result.
            middle: Where the middle of the detector's rows lies along z, in mm from the middle of the body's grid.
            beyond: Further images, of what lies past the rows. Each gets a twentieth as many photons. The core of the
                photopeak's own lines is left out, since a projector with open ends holds it.
        """
        shape = len(self.windows), *geometry.shape
        out = Counts._make(np.zeros(size, np.float32) for size in [shape] * 5 + [(len(beyond), *shape)])
        water, images = materials.tables(materials.WATER, bound=body.coherent), [activity, *beyond]
        inside, *outside = (
            self._emitted(image, body, water, photons // (BEYOND if n else 1) + 1, [seed, n]) if image.any() else None
            for n, image in enumerate(images)
        )
        own = self._unscattered(self.own, water)
        others = self._unscattered([line for line in self.lines if line not in self.own], water)
        every = own + others
        peaks_core = np.s_[..., : PLANES * len(self.windows) : len(self.windows)]
        every[peaks_core] = others[peaks_core]
        dz, dy, dx = map(float, body.spacing)
        columns, step = np.moveaxis(body.density, 0, -1).astype(np.float32, "C"), max(min(dy, dx), FINEST_STEP)
        filled = np.argwhere(np.any([image.any(axis=0) for image in (body.density, *images)], axis=0))
        reach = float(np.hypot(*((filled - (np.array(columns.shape[:2]) - 1) / 2) * (dy, dx)).T).max(initial=0)) + step
        lattice = _Lattice(self.camera.psf, self._widths, geometry, reach, len(activity) * dz / 2, middle)

        def view(number: int) -> None:
            angle, radius = math.radians(geometry.angles[number]), float(geometry.radii[number])
            paths, cells = ray_sums(columns, dy, dx, step, reach, angle, radius), lattice.cells
            where = kernels.View(math.sin(angle), math.cos(angle), radius, step, dz, *cells, paths.shape)

            def seen(source: _Emitted, scattered: bool, unscattered: Array | None) -> tuple[Array, Array]:
                tally = np.zeros((math.prod(lattice.shape), own.shape[2]), np.float32)
                if scattered:
                    kernels.force(source.sites, water, paths.ravel(), self._table, self.cutoff, where, tally)
                if unscattered is not None:
                    kernels.shine(source.decays, paths.ravel(), unscattered, where, tally)
                return lattice.blurred(tally)

            if inside:
                out.scattered[:, number] = np.add(*seen(inside, True, None))
                out.own_core[:, number], out.own_tails[:, number] = seen(inside, False, own)
            if inside and len(self.lines) > len(self.own):
                out.other_core[:, number], out.other_tails[:, number] = seen(inside, False, others)
            for counts, source in zip(out.beyond, outside, strict=True):
                counts[:, number] = np.add(*seen(source, True, every)) if source else 0

        with threadpool_limits(1), ThreadPoolExecutor(self.threads) as pool:
            list(pool.map(view, range(len(geometry.angles))))
        return out


def _stream(seed: Seed, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def _by_column(points: Array) -> Array:
    """Neighbours in memory then read neighbouring paths, and add to neighbouring cells."""
    y, x = (points[:, axis].clip(-1000, 1000) // 10 + 101 for axis in (1, 2))
    return points[np.argsort((y * 202 + x).astype(np.uint16), kind="stable")]


class _Lattice:
    """The cells in which a view's photons are tallied, and the blurs that take each lane to the detector's pixels."""

    def __init__(
        self,
        psf: Sequence[float],
        widths: Sequence[float],
        scan: ScanGeometry,
        reach: float,
        half: float,
        middle: float,
    ) -> None:
        sigmas = np.append(psf[0] + psf[1] * np.array(DISTANCES), widths)
        # Cells about as wide as the blur at the axis lose nothing that the camera keeps.
        self.cell = min(max(1.2 * (psf[0] + psf[1] * min(scan.radii)), min(scan.row_size, scan.bin_size)), WIDTHS[0])
        seen = scan.rows * scan.row_size / 2 + 3 * sigmas.max() + self.cell
        top, bottom = max(middle - seen, -half), min(middle + seen, half)
        self.shape = math.ceil(2 * reach / self.cell), max(math.ceil((bottom - top) / self.cell), 1)
        self.corner = -self.shape[0] * self.cell / 2, top
        self.cells = *self.corner, self.cell, self.shape
        sigmas = np.sqrt(np.maximum(sigmas**2 - self.cell**2 / 12, self.cell**2 / 4))[:, None, None]

        def blur(axis: int, pixels: int, size: float, centre: float) -> Array:
            cells = self.corner[axis] + (np.arange(self.shape[axis]) + 0.5) * self.cell
            edges = centre + (np.arange(pixels + 1) - pixels / 2) * size
            shares = np.diff(ndtr((edges - cells[:, None]) / sigmas), axis=2)
            return np.where(shares > 1e-9, shares, 0).astype(np.float32)  # subnormal numbers are slow

        self._across, self._along = blur(0, scan.bins, scan.bin_size, 0), blur(1, scan.rows, scan.row_size, middle)

    def blurred(self, tally: Array) -> tuple[Array, Array]:
        """The core and the tails, each (window, row, bin)."""
        (blurs, across, bins), (_, along, rows) = self._across.shape, self._along.shape
        lanes = tally.reshape(across, along, blurs, -1).transpose(2, 0, 3, 1).reshape(blurs, -1, along)
        half = (lanes @ self._along).reshape(blurs, across, -1)
        core, tails = (
            np.tensordot(half[part], self._across[part], ((0, 1), (0, 1))).reshape(-1, rows, bins)
            for part in (slice(PLANES), slice(PLANES, None))
        )
        return core, tails
