"""Phantoms made of ellipsoids, so that they can be drawn on a grid of any fineness."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from sirf_hmc.geometry import Array, ImageGrid, Vector, vector

# Linear attenuation in 1/cm, from NIST's tables for water and cortical bone.
WATER_140, WATER_159, BONE_140, BONE_159 = 0.154, 0.148, 0.294, 0.278
LONG = 1e4  # a half-axis that makes a cylinder
MARGIN = 12.0  # mm around a lesion, to hold the counts that spill out of it


@dataclass(frozen=True)
class Ellipsoid:
    """`centre` and `half_axes` are (z, y, x) in mm from the grid's middle; `turn` is in degrees about z."""

    centre: Vector
    half_axes: Vector
    turn: float = 0.0

    @classmethod
    def ball(cls, centre: Vector, radius: float) -> Ellipsoid:
        return cls(centre, (radius, radius, radius))

    def grown(self, margin: float) -> Ellipsoid:
        return replace(self, half_axes=vector(np.add(self.half_axes, margin)))

    def on(self, grid: ImageGrid) -> Array:
        z, y, x = (offset - middle for offset, middle in zip(grid.offsets(), self.centre, strict=True))
        sin, cos = math.sin(math.radians(self.turn)), math.cos(math.radians(self.turn))
        c, b, a = self.half_axes
        return ((y * cos - x * sin) / b) ** 2 + ((x * cos + y * sin) / a) ** 2 <= 1 - (z / c) ** 2


Layers = tuple[tuple[Ellipsoid, float], ...]


def paint(layers: Iterable[tuple[Ellipsoid, float]], grid: ImageGrid) -> Array:
    """Later layers cover earlier ones."""
    image = np.zeros(grid.shape, np.float32)
    for shape, value in layers:
        image[shape.on(grid)] = value
    return image


@dataclass(frozen=True)
class Phantom:
    """`ratios` and `binding_ratios` are pairs of region names: (target, reference)."""

    activity: Layers
    mu: Layers
    regions: dict[str, Ellipsoid] = field(default_factory=dict)
    ratios: tuple[tuple[str, str], ...] = ()
    binding_ratios: tuple[tuple[str, str], ...] = ()
    outlines: dict[str, Ellipsoid] = field(default_factory=dict)


def striatal() -> Phantom:
    """A dopamine-transporter study with reduced uptake on the right, at 159 keV."""
    scalp, skull, brain = (Ellipsoid((0, 0, 0), (72 - d, 96 - d, 76 - d)) for d in (0, 4, 11))
    left, right = (Ellipsoid((0, -12, 23 * side), (11, 21, 9), -22 * side) for side in (1, -1))
    ventricle = Ellipsoid((-32, 8, 0), (9, 24, 10))
    regions = {
        "left striatum": left.grown(MARGIN),
        "right striatum": right.grown(MARGIN),
        "occipital": Ellipsoid((0, 52, 0), (22, 18, 32)),
        "left striatum, tight": left,
        "ventricle, cold": ventricle,
    }
    return Phantom(
        ((scalp, 0.6), (skull, 0.3), (brain, 1.0), (ventricle, 0.2), (left, 7.0), (right, 4.5)),
        ((scalp, WATER_159), (skull, BONE_159), (brain, WATER_159)),
        regions,
        ratios=(("left striatum", "right striatum"),),
        binding_ratios=(("left striatum", "occipital"), ("right striatum", "occipital")),
        outlines={"left striatum": left, "right striatum": right},
    )


def neck() -> Phantom:
    """Two equal lesions, one shallow and one deep, beside an airway and a spine, at 140 keV."""
    body, airway = Ellipsoid((0, 0, 0), (70, 62, 66)), Ellipsoid((0, -38, 4), (LONG, 9, 9))
    spine = Ellipsoid((0, 38, 8), (45, 13, 15))
    shallow, deep = Ellipsoid.ball((-8, -22, -36), 8), Ellipsoid.ball((8, -2, 16), 8)
    regions = {
        "shallow lesion": shallow.grown(MARGIN),
        "deep lesion": deep.grown(MARGIN),
        "background": Ellipsoid((10, 26, -26), (26, 18, 18)),
        "deep lesion, tight": deep,
        "airway, cold": replace(airway, half_axes=(35, 9, 9)),
    }
    return Phantom(
        ((body, 1.0), (airway, 0.0), (shallow, 14.0), (deep, 14.0)),
        ((body, WATER_140), (airway, 0.0), (spine, BONE_140)),
        regions,
        ratios=(("shallow lesion", "deep lesion"),),
        binding_ratios=(("deep lesion", "background"),),
    )


def spheres() -> Phantom:
    """A water tank with two hot spheres and a cold one, at 140 keV."""
    body = Ellipsoid((0, 0, 0), (66, 74, 88))
    large, small = Ellipsoid.ball((4, -24, 38), 15), Ellipsoid.ball((-6, 22, -40), 10)
    cold = Ellipsoid.ball((0, 34, 26), 15)
    regions = {
        "large sphere": large.grown(MARGIN),
        "small sphere": small.grown(MARGIN),
        "background": Ellipsoid((0, -28, -26), (28, 20, 20)),
        "large sphere, tight": large,
        "cold sphere": cold,
    }
    return Phantom(
        ((body, 1.0), (large, 5.0), (small, 9.0), (cold, 0.0)),
        ((body, WATER_140),),
        regions,
        ratios=(("large sphere", "small sphere"),),
        binding_ratios=(("large sphere", "background"), ("small sphere", "background")),
    )


def torso() -> Phantom:
    """A child's trunk at 140 keV: a warm liver, a lung, a spine, and a lesion in and out of the liver."""
    body, liver = Ellipsoid((0, 0, 0), (72, 68, 98)), Ellipsoid((10, -6, -44), (40, 42, 40))
    lung, spine = Ellipsoid((-36, -8, 38), (22, 28, 24)), Ellipsoid((0, 46, 0), (44, 12, 13))
    hepatic, nodal = Ellipsoid.ball((12, -8, -48), 12), Ellipsoid.ball((22, -28, 26), 11)
    regions = {
        "liver lesion": hepatic.grown(MARGIN),
        "node": nodal.grown(MARGIN),
        "background": Ellipsoid((10, 20, 50), (24, 20, 24)),
        "node, tight": nodal,
        "lung, cold": lung,
    }
    return Phantom(
        ((body, 1.0), (liver, 2.5), (lung, 0.3), (hepatic, 10.0), (nodal, 8.0)),
        ((body, WATER_140), (lung, 0.3 * WATER_140), (spine, BONE_140)),
        regions,
        ratios=(("liver lesion", "node"),),
        binding_ratios=(("node", "background"),),
    )


def shepp_logan(size: float = 200.0) -> Phantom:
    """The 3D head of Kak and Slaney with Toft's contrasts, in a cube of half-width `size` mm, at 159 keV."""
    table = (
        ((0, 0, 0), (0.81, 0.92, 0.69), 0, 1.0),
        ((0, 0.0184, 0), (0.78, 0.874, 0.6624), 0, 0.2),
        ((-0.15, -0.35, 0), (0.41, 0.25, 0.21), 0, 0.3),
        ((0, 0, 0.22), (0.22, 0.31, 0.11), 18, 0.0),
        ((0, 0, -0.22), (0.28, 0.41, 0.16), -18, 0.0),
        ((0.25, -0.1, 0), (0.05, 0.046, 0.046), 0, 0.3),
        ((0.25, 0.1, 0), (0.05, 0.046, 0.046), 0, 0.3),
        ((0, 0.605, -0.08), (0.05, 0.023, 0.046), 0, 0.3),
        ((0, 0.606, 0), (0.02, 0.023, 0.023), 0, 0.3),
        ((0, 0.605, 0.06), (0.02, 0.046, 0.023), 0, 0.3),
    )
    layers = tuple(
        (Ellipsoid(vector(np.multiply(centre, size)), vector(np.multiply(axes, size)), turn), value)
        for centre, axes, turn, value in table
    )
    regions = {
        "frontal": layers[2][0].grown(-0.05 * size),
        "background": Ellipsoid.ball((0.35 * size, 0.45 * size, 0), 0.15 * size),
    }
    mu = ((layers[0][0], BONE_159), (layers[1][0], WATER_159))
    return Phantom(layers, mu, regions, ratios=(("frontal", "background"),))


PHANTOMS: dict[str, Callable[[], Phantom]] = {"striatal": striatal, "neck": neck, "spheres": spheres, "torso": torso}
