"""Geant4 reference tables for photon transport in water and for a gamma camera, independent of sirf_hmc.

    python benchmarks/geant4.py SCRATCH_FOLDER

Run it in an environment of its own with opengate 10.1.1 and Geant4's data sets (opengate downloads them on its first
import, unless conda-forge's geant4-data-* folders are linked into opengate_core/geant4_data under the names it
expects). It writes tests/physics/geant4.json. Every Monte Carlo figure there is [value, standard error].
"""

from __future__ import annotations

import argparse
import json
import re
from dataclasses import dataclass
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import opengate as gate
import uproot
from opengate.contrib.spect import ge_discovery_nm670 as nm670
from scipy.special import ndtr

OUTPUT = Path(__file__).resolve().parents[1] / "tests" / "physics" / "geant4.json"
KEV, DEG, G_CM3 = gate.g4_units.keV, gate.g4_units.deg, gate.g4_units.g_cm3  # Lengths are already in mm.
PHYSICS = "G4EmStandardPhysics_option4"
GAMMA_CUT, ELECTRON_CUT, CRYSTAL_ELECTRON_CUT = 0.1, 1e6, 0.1

WATER_RADIUS, WATER_LENGTH, MAX_COSINE = 100.0, 300.0, 0.1
WATER_PHOTONS = {112.95: 2_000_000, 140.5: 2_100_000, 208.37: 2_500_000, 364.5: 3_200_000}
WATER_WINDOWS = ((0.9, 1.1), (0.8, 0.9), (0.6, 0.8))

DISTANCE = 100.0
RADII = (10, 20, 30, 50, 100, 190)
CONES = (0, 4, 8, 15, 25, 40, 55, 75)  # Degrees. A wider ray misses the head.


@dataclass(frozen=True)
class Line:
    kev: float
    per_decay: float
    thousands: tuple[int, ...]  # Photons in each cone, roughly where the variance is.
    main: bool = False


@dataclass(frozen=True)
class Case:
    collimator: str
    windows: tuple[tuple[float, float], ...]
    lines: tuple[Line, ...]


CASES = {
    "Tc-99m": Case(
        "lehr", ((126.45, 154.55),), (Line(140.511, 0.885, (300, 300, 1000, 1900, 4000, 4500, 2000), main=True),)
    ),
    "I-123": Case(
        "lehr",
        ((143.1, 174.9), (175, 195)),
        (
            Line(158.97, 0.833, (200, 150, 450, 800, 1600, 1700, 700), main=True),
            Line(528.96, 0.0139, (5, 8, 20, 45, 95, 105, 50)),
            Line(440.02, 0.00428, (3, 3, 8, 15, 30, 30, 15)),
            Line(538.54, 0.00382, (3, 3, 8, 15, 30, 30, 15)),
            Line(505.33, 0.00316, (3, 3, 8, 15, 30, 30, 15)),
        ),
    ),
    "Lu-177": Case(
        "megp",
        ((187.2, 228.8), (101.7, 124.3), (166.4, 187.2), (124.3, 135.6)),
        (
            Line(208.37, 0.1041, (250, 250, 600, 1000, 2000, 2000, 1000), main=True),
            Line(112.95, 0.0623, (250, 150, 450, 850, 1700, 1900, 900), main=True),
        ),
    ),
    "I-131": Case(
        "hegp",
        ((328, 401), (401, 440)),
        (
            Line(364.49, 0.815, (300, 150, 250, 600, 900, 700, 300), main=True),
            Line(636.99, 0.0716, (15, 25, 50, 90, 180, 170, 100)),
            Line(722.91, 0.0177, (5, 8, 15, 30, 60, 60, 30)),
            Line(284.3, 0.0612, (40, 20, 30, 60, 100, 100, 50)),
        ),
    ),
}


def in_window(kev: np.ndarray, low: float, high: float) -> np.ndarray:
    """The chance that each true energy is measured inside the window."""
    sigma = 0.095 * np.sqrt(140 * kev) / np.sqrt(8 * np.log(2))
    return ndtr((high - kev) / sigma) - ndtr((low - kev) / sigma)


def mean_and_variance(scores: np.ndarray, photons: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean score per emitted photon and its variance. Photons missing from the last axis scored zero."""
    mean = scores.sum(-1) / photons
    return mean, ((scores**2).sum(-1) / photons - mean**2) / (photons - 1)


def figure(value: float, variance: float) -> list[float]:
    return [float(f"{value:.5g}"), float(f"{np.sqrt(variance):.2g}")]


def vectors(table: dict[str, np.ndarray], name: str) -> np.ndarray:
    return np.stack([table[f"{name}_{axis}"] for axis in "XYZ"], axis=1)


def simulation(folder: Path, seed: int) -> gate.Simulation:
    sim = gate.Simulation()
    sim.output_dir, sim.random_seed, sim.number_of_threads = folder, seed, 1
    sim.world.size, sim.world.material = [1000, 1000, 1000], "G4_Galactic"
    physics = sim.physics_manager
    physics.physics_list_name = PHYSICS
    # The gamma cut lies below the K X-rays of lead and iodine. Electrons are absorbed where they arise, for speed.
    physics.global_production_cuts.gamma = GAMMA_CUT
    physics.global_production_cuts.electron = ELECTRON_CUT
    physics.apply_cuts = True
    physics.em_parameters.update(fluo=True, auger=False, pixe=False, deexcitation_ignore_cut=False)
    return sim


def add_source(sim: gate.Simulation, name: str, kev: float, photons: int) -> Any:
    source = sim.add_source("GenericSource", name)
    source.particle, source.n = "gamma", photons
    source.energy.mono = kev * KEV
    source.direction.type = "iso"
    return source


def simulate_water(folder: Path, kev: float, photons: int, seed: int) -> Path:
    sim = simulation(folder, seed)
    water = sim.add_volume("Tubs", "water")
    water.rmin, water.rmax, water.dz, water.material = 0, WATER_RADIUS, WATER_LENGTH / 2, "G4_WATER"
    add_source(sim, "point", kev, photons)
    leaving = sim.add_actor("PhaseSpaceActor", "leaving")
    leaving.attached_to, leaving.steps_to_store = water.name, "exiting"
    leaving.attributes = ["PostKineticEnergy", "PostPosition", "PostDirection", "EventDirection"]
    leaving.output_filename = f"water_{kev}.root"
    sim.run(start_new_process=True)  # Geant4 can start only once in a process.
    return folder / f"water_{kev}.root"


def water_table(path: Path, kev: float, photons: int) -> dict[str, Any]:
    with uproot.open(path) as file:
        table = file["leaving"].arrays(library="np")
    seen = np.abs(table["PostDirection_Z"]) < MAX_COSINE
    table = {name: column[seen] for name, column in table.items()}
    energy, direction = table["PostKineticEnergy"] / KEV, vectors(table, "PostDirection")
    turn = np.linalg.norm(direction - vectors(table, "EventDirection"), axis=1)
    scattered = (turn > 1e-9) | (np.abs(energy - kev) > 1e-9)

    def fraction(scores: np.ndarray) -> list[float]:
        # The bare source sends MAX_COSINE of its photons into the band.
        return figure(*mean_and_variance(scores / MAX_COSINE, photons))

    chances = [in_window(energy, low * kev, high * kev) for low, high in WATER_WINDOWS]
    x, y, _ = vectors(table, "PostPosition").T
    square = (x * direction[:, 1] - y * direction[:, 0]) ** 2 / (1 - direction[:, 2] ** 2)
    weight = chances[0] * scattered
    mean_square = np.average(square, weights=weight)
    variance = np.sum((weight * (square - mean_square)) ** 2) / weight.sum() ** 2
    return {
        "photons": photons,
        "unscattered": fraction(~scattered),
        "total": [fraction(chance) for chance in chances],
        "scattered": [fraction(chance * scattered) for chance in chances],
        "scattered_rms_offset_mm": figure(np.sqrt(mean_square), variance / (4 * mean_square)),
    }


def add_head(sim: gate.Simulation, collimator: str) -> dict[str, Any]:
    """Add the head at the origin, facing +z, and return its volumes by name."""
    head, _, _ = nm670.add_spect_head(sim, "head", collimator)
    head.translation, head.rotation = [0, 0, 0], np.eye(3)
    return {name.removeprefix("head_"): volume for name, volume in sim.volume_manager.volumes.items()}


def faces(volumes: dict[str, Any], name: str) -> tuple[float, float]:
    """The z of a box's back and front."""
    volume, centre = volumes[name], 0.0
    while volume.name != "head":
        centre += volume.translation[2]
        volume = volumes[volume.mother.removeprefix("head_")]
    half = volumes[name].size[2] / 2
    return centre - half, centre + half


def simulate_camera(folder: Path, name: str, case: Case, seed: int) -> Path:
    sim = simulation(folder, seed)
    volumes = add_head(sim, case.collimator)
    # Bremsstrahlung and electrons that leave the crystal take counts out of a photopeak.
    sim.physics_manager.set_production_cut("head_crystal", "electron", CRYSTAL_ELECTRON_CUT)
    sim.physics_manager.set_production_cut("head_crystal", "gamma", GAMMA_CUT)
    for line in case.lines:
        for (inner, outer), thousands in zip(pairwise(CONES), line.thousands, strict=True):
            source = add_source(sim, f"{line.kev}_{inner}", line.kev, 1000 * thousands)
            source.direction.theta = [inner * DEG, outer * DEG]  # Geant4 measures it from -z.
            # Exactly one period of the lattice, so that no place over a hole is favoured.
            source.position.type = "box"
            source.position.size = [*volumes["collimator_hole_param"].translation[:2], 0]
            source.position.translation = [0, 0, faces(volumes, "collimator_core")[1] + DISTANCE]
    hits = sim.add_actor("DigitizerHitsCollectionActor", "hits")
    hits.attached_to, hits.output_filename = "head_crystal", f"{name}.root"
    hits.attributes = [
        "EventID",
        "EventKineticEnergy",
        "EventPosition",
        "EventDirection",
        "TotalEnergyDeposit",
        "PostPosition",
    ]
    sim.run(start_new_process=True)
    return folder / f"{name}.root"


def read_events(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each event's emitted keV, cone, deposited keV, and centroid's distance from its own photon's foot."""
    with uproot.open(path) as file:
        hits = file["hits"].arrays(library="np")
    _, first, event = np.unique(hits["EventID"], return_index=True, return_inverse=True)
    deposit = hits["TotalEnergyDeposit"] / KEV
    energy = np.bincount(event, deposit)
    offset = vectors(hits, "PostPosition") - vectors(hits, "EventPosition")
    radius = np.hypot(*(np.bincount(event, deposit * offset[:, axis]) for axis in (0, 1))) / energy
    cone = np.digitize(np.degrees(np.arccos(-hits["EventDirection_Z"][first])), CONES) - 1
    return hits["EventKineticEnergy"][first] / KEV, cone, energy, radius


def camera_table(path: Path, case: Case) -> dict[str, Any]:
    emitted, cone, energy, radius = read_events(path)
    regions = np.stack([np.isfinite(radius), radius >= 20, *(radius < limit for limit in RADII)])
    solid_angles = -np.diff(np.cos(np.radians(CONES))) / 2

    def rates(lines: tuple[Line, ...], window: tuple[float, float]) -> dict[str, Any]:
        scores = regions * in_window(energy, *window)
        total, variance = np.zeros((2, len(regions)))
        for line in lines:
            for index, thousands in enumerate(line.thousands):
                stratum = np.isclose(emitted, line.kev) & (cone == index)
                scale = 1e6 * line.per_decay * solid_angles[index]
                part, spread = mean_and_variance(scale * scores[:, stratum], 1000 * thousands)
                total += part
                variance += spread
        whole, beyond, *within = map(figure, total, variance)
        return {"sensitivity": whole, "beyond_20_mm": beyond, "within": within}

    return {
        "collimator": case.collimator,
        "lines": [[line.kev, line.per_decay] for line in case.lines],
        "photons": 1000 * sum(sum(line.thousands) for line in case.lines),
        "windows": [
            {
                "kev": window,
                "all": rates(case.lines, window),
                "main": {str(line.kev): rates((line,), window) for line in case.lines if line.main},
            }
            for window in case.windows
        ],
    }


def geometry(collimator: str, materials: Any) -> dict[str, Any]:
    """The head as opengate builds it."""
    volumes = add_head(gate.Simulation(), collimator)
    back, front = faces(volumes, "collimator_core")

    def layer(name: str) -> dict[str, Any]:
        volume = volumes[name]
        return {
            "name": name,
            "material": volume.material,
            "density_g_cm3": round(materials.FindOrBuildMaterial(volume.material).GetDensity() / G_CM3, 5),
            "size_mm": [round(side, 4) for side in volume.size],
            "front_depth_mm": round(front - faces(volumes, name)[1], 4),
        }

    # Measured on Geant4's solid, as opengate documents the hexagon's radius as the distance to a corner.
    corners, flats, length = volumes["collimator_hole"].bounding_box_size
    lattice = volumes["collimator_hole_param"]
    across, along = lattice.translation[:2]
    pitches = (along, np.hypot(*lattice.offset[:2]), np.hypot(across - lattice.offset[0], lattice.offset[1]))
    layers = ("psd", "psd_layer", "air_gap", "core", "alu_cover")
    return {
        "hole_flat_to_flat_mm": round(flats, 4),
        "hole_corner_to_corner_mm": round(corners, 4),
        "septa_mm": [round(pitch - flats, 4) for pitch in pitches],
        "length_mm": round(length, 4),
        "open_fraction": round(np.sqrt(3) * flats**2 / (across * along), 5),
        "back_to_crystal_mm": round(back - faces(volumes, "crystal")[1], 4),
        "layers": [
            *(layer(f"collimator_{name}") for name in layers),
            *map(layer, ("alu_cover", "crystal", "reflector", "backside")),
        ],
        "housing": [layer("lead_cover"), layer("shielding")],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="Write the Geant4 reference tables.")
    parser.add_argument("folder", type=Path, help="where Geant4's ROOT files go (about 1 GB)")
    folder = parser.parse_args().folder.resolve()
    water = {
        str(kev): water_table(simulate_water(folder, kev, photons, seed), kev, photons)
        for seed, (kev, photons) in enumerate(WATER_PHOTONS.items(), start=101)
    }
    camera = {
        name: camera_table(simulate_camera(folder, name, case, seed), case)
        for seed, (name, case) in enumerate(CASES.items(), start=201)
    }
    # One database for all three heads, as Geant4 keeps its materials in a global table.
    sim = gate.Simulation()
    nm670.add_materials(sim)
    materials = sim.volume_manager.material_database
    tables = {
        "about": {
            "script": "benchmarks/geant4.py",
            "opengate": version("opengate"),
            "geant4": gate.utility.g4.GateInfo.get_G4Version().strip("$ ").removeprefix("Name: "),
            "physics": f"{PHYSICS}, with fluorescence and without Auger electrons",
            "cuts_mm": {"gamma": GAMMA_CUT, "electron": ELECTRON_CUT, "electron_in_crystal": CRYSTAL_ELECTRON_CUT},
            "blur": "Gaussian in energy, FWHM 9.5% at 140 keV and proportional to sqrt(E) in keV; none in position",
            "figures": "pairs of a value and its Monte Carlo standard error",
        },
        "water": {
            "note": "Photons leaving a G4_WATER cylinder in vacuum with |cos to its axis| < max_cosine, as a fraction "
            "of the bare central source's. Windows are fractions of the emitted energy. The offset is weighted by the "
            "chance of the first window.",
            "radius_mm": WATER_RADIUS,
            "length_mm": WATER_LENGTH,
            "max_cosine": MAX_COSINE,
            "windows": WATER_WINDOWS,
            "energies": water,
        },
        "camera": {
            "note": "cps/MBq in opengate's GE NM670 head, from a source in vacuum distance_mm from the lead's face. "
            "'within' follows radii_mm, measured from each photon's own foot to its deposits' centroid. Depths run "
            "from the lead's face away from the source. The housing's boxes enclose the last four layers. The holes "
            "hold air, and their flats face y.",
            "distance_mm": DISTANCE,
            "radii_mm": RADII,
            "cases": camera,
            "geometry": {collimator: geometry(collimator, materials) for collimator in ("lehr", "megp", "hegp")},
        },
    }
    # Innermost lists go on one line, so that a figure stays beside its error.
    text = re.sub(r"\[\n[^][{}]*\]", lambda match: json.dumps(json.loads(match[0])), json.dumps(tables, indent=1))
    OUTPUT.parent.mkdir(exist_ok=True)
    OUTPUT.write_text(text + "\n")


if __name__ == "__main__":
    main()
