"""The anatomies on which outlines.py measures coverage, and the class of each of their rows."""

from __future__ import annotations

from metastases import Metastases

from sirf_hmc.simulation.anatomies import ABDOMEN, Body
from sirf_hmc.simulation.phantoms import Ellipsoid
from sirf_hmc.simulation.scans import LEHR_PSF
from sirf_hmc.workflow.anatomy_calibration import Abdomens

LARGEST_LESION = 20  # mm; a structure with a longer half-axis is an organ


class Upper(Abdomens):
    """That of `sirf-hmc calibrate abdomen`, with two more backgrounds."""

    body = ABDOMEN._replace(
        backgrounds={
            **ABDOMEN.backgrounds,
            "deep background": Ellipsoid((50, 2, 0), (14, 14, 20)),
            "flank background": Ellipsoid((48, -18, -92), (16, 20, 18)),
        }
    )


class Pelvis(Abdomens):
    """A Tc-99m PSMA study with a high-resolution collimator. The fit to the scatter windows was tuned on it too."""

    body = Body(
        structures={
            "bladder": ((22, -38, 0), (28, 28, 34), (15.0, 35.0)),
            "rectum": ((36, 46, 0), (30, 15, 17), (3.0, 6.0)),
            "right marrow": ((-32, 22, -88), (32, 30, 14), (3.0, 6.0)),
            "sacrum": ((-40, 58, 0), (28, 15, 34), (0.3, 0.7)),
            "prosthesis": ((40, 4, -84), (21, 21, 21), (0.1, 0.4)),
            "prostate tumour": ((50, 6, 2), (13, 13, 15), (15.0, 35.0)),
            "bone metastasis": ((-34, 24, 84), (19, 18, 17), (12.0, 30.0)),
            "iliac node": ((-8, 8, -42), (8, 8, 8), (25.0, 55.0)),
        },
        unoutlined={
            "bowel": ((-48, -52, 6), (11, 12, 36), (2.0, 5.0)),
            "small lesion with no outline": ((-8, 12, 36), (7.5, 7.5, 7.5), (15.0, 45.0)),
            "middling lesion with no outline": ((-26, -44, -72), (11, 12, 11), (8.0, 25.0)),
            "large lesion with no outline": ((36, -16, 82), (17, 17, 18), (6.0, 18.0)),
        },
        lesions=(
            *(f"{size} lesion with no outline" for size in ("small", "middling", "large")),
            "bone metastasis",
            "iliac node",
        ),
        hollow={"bone metastasis": 0.4},
        bones=("right marrow", "sacrum", "prosthesis"),
        backgrounds={
            "right background": Ellipsoid((34, 56, -52), (22, 14, 14)),
            "left background": Ellipsoid((-32, -38, 80), (22, 16, 18)),
            "middle background": Ellipsoid((-46, 4, -4), (14, 16, 16)),
        },
        ratios=(("prostate tumour", "bladder"), ("bone metastasis", "right marrow"), ("iliac node", "rectum")),
        psf=LEHR_PSF,
        nuclide="Tc-99m",
    )


class Chest(Abdomens):
    """A general-purpose collimator, and lungs that are cold but attenuate as water. Nothing was tuned on it."""

    body = Body(
        structures={
            "right lung": ((-18, 6, -68), (44, 50, 38), (0.3, 0.7)),
            "left lung": ((-26, 30, 72), (38, 34, 30), (0.3, 0.7)),
            "liver dome": ((52, -4, -52), (20, 48, 46), (4.0, 9.0)),
            "heart": ((20, -34, 30), (30, 28, 32), (6.0, 14.0)),
            "spine": ((0, 64, 0), (54, 15, 16), (2.0, 5.0)),
            "lung tumour": ((-22, 8, -70), (15, 16, 14), (12.0, 30.0)),
            "mediastinal node": ((-40, 2, 6), (9, 8, 8), (20.0, 50.0)),
            "sternal metastasis": ((-36, -66, -4), (13, 10, 11), (15.0, 40.0)),
        },
        unoutlined={
            "stomach": ((56, 14, 52), (13, 24, 20), (2.0, 5.0)),
            "axillary node with no outline": ((-44, -30, 92), (8, 8, 8), (15.0, 45.0)),
            "chest-wall lesion with no outline": ((36, 56, 66), (13, 12, 13), (8.0, 25.0)),
        },
        lesions=("axillary node with no outline", "chest-wall lesion with no outline", "mediastinal node"),
        hollow={"heart": 0.25},
        bones=("spine", "sternal metastasis"),
        backgrounds={
            "front background": Ellipsoid((8, -66, -44), (18, 12, 18)),
            "central background": Ellipsoid((2, 22, 6), (18, 14, 16)),
            "side background": Ellipsoid((20, -8, 102), (20, 18, 14)),
        },
        ratios=(("heart", "liver dome"), ("lung tumour", "spine"), ("mediastinal node", "heart")),
        psf=(1.6, 0.024),
        nuclide="Tc-99m",
    )


# Each with its voxel size in mm, and its views.
BODIES: dict[str, tuple[type[Abdomens], float, int]] = {
    "abdomen": (Upper, 4.8, 60),
    "pelvis": (Pelvis, 4.4, 64),
    "chest": (Chest, 5.0, 60),
    "metastases": (Metastases, 4.8, 60),
}
USUAL = ["abdomen", "pelvis", "chest"]  # the last body has so many lesions that it would outweigh these


def classes(study: Abdomens) -> dict[str, list[str]]:
    body, kinds = study.body, {"organs": [], "lesions": [], "cold": []}
    for name, (_, half_axes, uptake) in body.structures.items():
        kinds["cold" if max(uptake) < 1 else "organs" if max(half_axes) > LARGEST_LESION else "lesions"].append(name)
    return kinds | {
        "ratios": [quantity.name for quantity in study.quantities],
        "no outline": [name for name in body.lesions if name in body.unoutlined],
        "margins": [body.with_margin(name) for name in body.lesions],
        "backgrounds": list(body.backgrounds),
    }
