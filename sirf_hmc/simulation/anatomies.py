"""Random abdomens, with lumpy organs, uneven uptake, scatter, and outlines and a PSF that may be wrong."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from sirf_hmc.geometry import Array, EnergyWindow, Image, ImageGrid, Scan, ScanGeometry, Vector, vector
from sirf_hmc.io.hounsfield import DENSITY
from sirf_hmc.physics.camera import Camera
from sirf_hmc.simulation import photons
from sirf_hmc.simulation.phantoms import LONG, MARGIN, Ellipsoid
from sirf_hmc.simulation.scans import block_sums, finer

REFINE = 2
MEGP_PSF = (1.9, 0.021)  # a medium-energy collimator at 208 keV
BONE = 1.4  # its density over water's
TEXTURE = (0.1, 0.3), (5.0, 12.0)  # the ranges of the log uptake's sd, and of its smoothing σ in mm
# A centre and half-axes (z, y, x) in mm, and the range of its uptake over the background's.
Part = tuple[Vector, Vector, tuple[float, float]]


class Body(NamedTuple):
    """A part of the body and its camera. Each patient varies its sizes, places and uptakes.

    Attributes:
        structures: Those with an outline. Later ones cover earlier ones.
        unoutlined: Those with none.
        lesions: Which of either are also measured as a plain region with a margin.
        hollow: For some structures, the uptake of a medulla or of a dead core, over that of the rest.
        bones: The structures that attenuate as bone.
        backgrounds: Plain regions in quiet tissue.
        ratios: Pairs of structures.
        psf: σ₀ in mm, and its slope.
        nuclide: Its first photopeak is scanned, with side windows.
    """

    structures: Mapping[str, Part]
    unoutlined: Mapping[str, Part]
    lesions: tuple[str, ...]
    hollow: Mapping[str, float]
    bones: tuple[str, ...]
    backgrounds: Mapping[str, Ellipsoid]
    ratios: tuple[tuple[str, str], ...]
    psf: tuple[float, float] = MEGP_PSF
    nuclide: str = "Lu-177"

    def with_margin(self, lesion: str) -> str:
        """The name of its plain region."""
        return f"{lesion} with a margin" if lesion in self.structures else lesion


ABDOMEN = Body(
    structures={
        "liver": ((-28, -14, -58), (42, 56, 58), (3.0, 7.0)),
        "spleen": ((-34, 24, 86), (30, 32, 23), (8.0, 18.0)),
        "right kidney": ((30, 44, -58), (40, 22, 26), (8.0, 18.0)),
        "left kidney": ((28, 42, 56), (40, 22, 26), (8.0, 18.0)),
        "vertebra": ((0, 52, 0), (56, 17, 18), (0.4, 0.8)),
        "liver tumour": ((-30, -22, -66), (17, 17, 17), (25.0, 45.0)),
        "large node": ((8, -8, 26), (11, 11, 11), (25.0, 45.0)),
        "small node": ((-36, -40, 38), (7, 7, 7), (30.0, 60.0)),
        "cyst": ((-24, 10, -34), (14, 14, 14), (0.2, 0.6)),
    },
    unoutlined={
        "bowel": ((46, -44, -22), (12, 13, 34), (2.0, 4.0)),
        "lesion with no outline": ((30, -44, 66), (10, 10, 10), (8.0, 25.0)),
    },
    lesions=("lesion with no outline", "liver tumour", "large node", "small node"),
    hollow={"right kidney": 0.4, "left kidney": 0.4, "liver tumour": 0.3},
    bones=("vertebra",),
    backgrounds={"background": Ellipsoid((-30, -38, 82), (26, 18, 18))},
    ratios=(("left kidney", "right kidney"), ("liver tumour", "liver"), ("large node", "spleen")),
)


class ModelErrors(NamedTuple):
    """How wrong the model is that a scan is sampled with. Each error's sign or direction is drawn.

    Attributes:
        shift: The most that an outline is moved, in mm. They share most of a shift of 0.5 to 1 times this.
        psf: The stated PSF is wider or narrower by this fraction.
        size: Each outline's surface lies this many mm outside or inside the true one.
        scatter: There is more or less scatter than physics gives, by this fraction, in every window.
    """

    shift: float = 0.0
    psf: float = 0.0
    size: float = 0.0
    scatter: float = 0.0


@dataclass(frozen=True, eq=False)
class Lump:
    """An ellipsoid whose radius varies with direction. `waves` holds a row (z, y, x, phase) for each ripple."""

    shape: Ellipsoid
    waves: Array

    def moved(self, shift: Array, growth: float) -> Lump:
        return Lump(replace(self.shape.grown(growth), centre=vector(self.shape.centre + shift)), self.waves)

    def on(self, grid: ImageGrid, scale: float = 1.0) -> Array:
        offsets = zip(grid.offsets(), self.shape.centre, self.shape.half_axes, strict=True)
        z, y, x = np.broadcast_arrays(*(((at - middle) / half).astype(np.float32) for at, middle, half in offsets))
        radius = np.sqrt(z**2 + y**2 + x**2)
        near = radius < 1.3 * scale
        directions = np.stack([z[near], y[near], x[near]], axis=1) / (radius[near, None] + 1e-9)
        inside = near.copy()
        inside[near] = radius[near] < scale * (
            1 + 0.04 * np.cos(directions @ self.waves[:, :3].T + self.waves[:, 3]).sum(axis=1)
        )
        return inside


class Patient(NamedTuple):
    """One simulated study.

    Attributes:
        scan: Counts, with those of its side windows.
        model: The keywords of `sample` for its model as that is stated, errors included.
        outlines: A label image on the fine grid, as drawn. Its labels follow the body's structures.
        regions: Masks with no edge of their own: each lesion with a margin, and plain background.
        truths: The true concentration in each structure and each region.
    """

    scan: Scan
    model: dict[str, Any]
    outlines: Image
    regions: dict[str, Array]
    truths: dict[str, float]


def abdomen(
    rng: np.random.Generator, counts: float, voxel_size: float, views: int, errors: ModelErrors, body: Body = ABDOMEN
) -> Patient:
    """A fresh anatomy and its scan of `counts` expected counts, scatter included."""
    geometry = ScanGeometry.circular(views, round(154 / voxel_size), round(300 / voxel_size), voxel_size, radius=170)
    grid = finer(geometry, REFINE).grid

    def lump(centre: tuple[float, ...], half_axes: tuple[float, ...]) -> Lump:
        sizes = np.multiply(half_axes, rng.uniform(0.9, 1.15) * rng.uniform(0.93, 1.07, 3))
        waves = np.column_stack([rng.normal(0, 2, (5, 3)), rng.uniform(0, 2 * np.pi, 5)])
        return Lump(Ellipsoid(vector(centre + rng.uniform(-4, 4, 3)), vector(sizes)), waves)

    def texture() -> Array:
        sd, length = (rng.uniform(*ends) for ends in TEXTURE)
        field = ndimage.gaussian_filter(rng.standard_normal(geometry.grid.shape), length / voxel_size, mode="wrap")
        return np.exp(sd * ndimage.zoom(field / field.std(), REFINE, np.float32, 1, "nearest", grid_mode=True))

    lumps = {name: lump(centre, half_axes) for name, (centre, half_axes, _) in body.structures.items()}
    trunk = Ellipsoid((0, 0, 0), (LONG, rng.uniform(90, 98), rng.uniform(128, 138))).on(grid)
    labels, activity, uneven = _labelled(list(lumps.values()), grid) * trunk, trunk * texture(), texture()
    every, density = dict(lumps), trunk.astype(np.float32)
    for name, (centre, half_axes, uptake) in body.unoutlined.items():
        every[name] = lump(centre, half_axes)
        activity[every[name].on(grid)] *= rng.uniform(*uptake)
    masks = {name: labels == label for label, name in enumerate(lumps, 1)}
    for name, (*_, uptake) in body.structures.items():
        activity[masks[name]] = rng.uniform(*uptake) * uneven[masks[name]]
        if name in body.hollow:
            activity[masks[name] & lumps[name].on(grid, 0.5)] *= body.hollow[name]
        if name in body.bones:
            density[masks[name]] = BONE
    limits, camera = photons.WINDOWS[body.nuclide][0], photons.as_built(Camera(body.psf))
    made = photons.expected(
        activity, density, geometry, REFINE, body.nuclide, limits, camera, counts, int(rng.integers(2**31))
    )
    expected = made.windows(1 + errors.scatter * rng.choice([-1, 1]))
    gain = counts / expected[0].sum(dtype=float)

    lesions = {body.with_margin(name): every[name].shape for name in body.lesions}
    shapes = {name: Ellipsoid.ball(one.centre, max(one.half_axes) + MARGIN) for name, one in lesions.items()}
    regions = {name: shape.on(geometry.grid) for name, shape in {**shapes, **body.backgrounds}.items()}
    coarse = block_sums(activity, REFINE) * gain
    truths = {name: float(activity[mask].mean() * gain * REFINE**3) for name, mask in masks.items()}
    truths |= {name: float(coarse[mask].mean()) for name, mask in regions.items()}
    peak, *sides = rng.poisson(gain * expected).astype(np.float32)
    windows = tuple(EnergyWindow(number, (one,)) for number, one in enumerate(limits, 1))
    scan = Scan(peak, geometry, window=windows[0], windows=windows, others=dict(enumerate(sides, 2)))
    psf = np.multiply(body.psf, 1 + errors.psf * rng.choice([-1, 1])).tolist()
    drawn = _labelled(_misdrawn(rng, list(lumps.values()), errors), grid) * (trunk | bool(errors.shift))
    mu = Image(1000 * block_sums(density, REFINE) / REFINE**3, geometry.grid, DENSITY)
    return Patient(scan, {"mu": mu, "psf": psf, "nuclide": body.nuclide}, Image(drawn, grid), regions, truths)


def _labelled(lumps: list[Lump], grid: ImageGrid) -> Array:
    labels = np.zeros(grid.shape, np.uint8)
    for label, one in enumerate(lumps, 1):
        labels[one.on(grid)] = label
    return labels


def _misdrawn(rng: np.random.Generator, lumps: list[Lump], errors: ModelErrors) -> list[Lump]:
    direction = rng.normal(size=3)
    shifts = direction / np.linalg.norm(direction) * rng.uniform(0.5, 1) + rng.normal(0, 0.25, (len(lumps), 3))
    shifts *= errors.shift / np.maximum(np.linalg.norm(shifts, axis=1, keepdims=True), 1)
    return [one.moved(shift, errors.size * rng.choice([-1, 1])) for one, shift in zip(lumps, shifts, strict=True)]
