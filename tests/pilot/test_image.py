"""The first look at a scan: the body's support, the map's alignment, stray counts and unequal heads."""

from dataclasses import replace

import numpy as np
import pytest

from sirf_hmc import DataSet, Image, Scan, ScanGeometry, SPECTProjector, sample
from sirf_hmc.io import attenuation_map
from sirf_hmc.pilot.image import pilot_image

GEOMETRY = ScanGeometry.circular(32, 12, 48, 8.0, radius=220)
Z, Y, X = (np.broadcast_to(axis, GEOMETRY.grid.shape) for axis in GEOMETRY.grid.offsets())
TRUNK = (X / 110) ** 2 + (Y / 75) ** 2 < 1
LUNG, ORGAN = np.hypot(X + 50, Y) < 30, np.hypot(X - 40, Y - 10) < 22
ARM, SYRINGE = np.hypot(X - 150, Y) < 24, (np.hypot(X + 100, Y + 110) < 7) & (np.abs(Z) < 16)
COUCH = (np.abs(Y - 100) < 5) & (np.abs(X) < 120)
MU = 0.15 * (TRUNK & ~LUNG) + 0.04 * LUNG + 0.15 * COUCH
ACTIVITY = 2.0 * TRUNK + 10 * ORGAN
PSF = (1.5, 0.02)


def scan_of(activity=ACTIVITY, gains=1.0, stray=0.0, seed=0, **fields):
    expected = SPECTProjector(GEOMETRY, MU, PSF).forward(activity).numpy().clip(0)
    counts = np.random.default_rng(seed).poisson(expected * np.reshape(gains, (-1, 1, 1)) + stray)
    return Scan(counts.astype(float), GEOMETRY, **fields)


def looked_at(scan, mu=MU):
    return pilot_image(DataSet(SPECTProjector(GEOMETRY, mu, PSF), scan), stray="auto", heads="auto")


@pytest.mark.parametrize("seed", range(3))
def test_a_plain_scan_gets_the_body_and_nothing_else(seed):
    found = looked_at(scan_of(seed=seed, heads=(0,) * 16 + (1,) * 16))
    assert found.support[TRUNK].all()
    assert not found.support[COUCH].any()
    assert found.support.sum() < 1.25 * TRUNK.sum()
    assert (found.notes, found.effects) == ((), {"": ()})


@pytest.mark.parametrize("stray", [0, 0.5])
@pytest.mark.parametrize(("source", "level"), [(ARM, 1.0), (SYRINGE, 40.0), (SYRINGE, 3.0)])
def test_activity_outside_the_map_is_kept_and_air_is_not(source, level, stray):
    found = looked_at(scan_of(ACTIVITY + level * source, stray=stray))
    assert found.support[source].mean() > 0.99
    assert found.support.sum() < 1.3 * TRUNK.sum() + 4 * ARM.sum()
    assert len(found.effects[""]) == bool(stray)
    assert not any("line up" in note for note in found.notes)


@pytest.mark.parametrize("shift", [(2, 0), (0, -3), (3, 3)])
def test_a_shifted_map_is_noticed_and_cuts_off_nothing(shift):
    found = looked_at(scan_of(), np.roll(MU, shift, (1, 2)))
    (caution,) = [note for note in found.notes if "do not line up" in note]
    # The distance is stated as a least value: tissue that the map leaves uncorrected is dim at its edge.
    assert 0.45 < float(caution.split("about ")[1].split()[0]) / (8 * np.hypot(*shift)) <= 1.05
    assert found.support[TRUNK].mean() > 0.99


def test_slices_that_the_map_misses_are_named_and_kept():
    grid = replace(GEOMETRY.grid, shape=(8, 48, 48))
    found = looked_at(scan_of(), attenuation_map(Image(MU[:8], grid), GEOMETRY.grid))
    assert any("misses 4 slices" in note for note in found.notes)
    assert found.support[TRUNK].all()


def test_a_source_in_plain_water_does_not_cost_the_whole_tank():
    found = looked_at(scan_of(10.0 * ORGAN))
    assert found.support[ORGAN].all()
    assert found.support.sum() < TRUNK.sum() / 2


def test_voxels_beyond_the_measured_rows_are_dropped():
    measured = np.broadcast_to(np.arange(12)[:, None] >= 4, GEOMETRY.shape)
    assert looked_at(scan_of(measured=measured)).support.any(axis=(1, 2)).tolist()[:5:2] == [False, False, True]


def test_decay_is_not_taken_for_a_second_head():
    assert looked_at(scan_of(gains=np.linspace(1.05, 0.95, 32))).effects == {"": ()}


@pytest.mark.parametrize("declared", [True, False])
def test_stray_counts_and_unequal_heads_are_found_and_recovered(declared):
    heads = np.arange(32) // 16
    scan = scan_of(gains=np.array([2, 2.2])[heads] / 2.1, stray=0.4, heads=tuple(heads * declared))
    core = np.hypot(X - 40, Y - 10) < 45
    run = sample(
        scan, mu=MU, psf=PSF, regions={"organ": core}, chains=2, warmup=50, draws=60, progress=False, warn=False
    )
    truths = {"stray counts": 0.4, "head sensitivity (head 2 over head 1)": 1.1, "organ": ACTIVITY[core].mean()}
    assert set(run.judged) == set(truths)
    for name, truth in truths.items():
        assert run.judged[name].mean == pytest.approx(truth, abs=4 * run.judged[name].sd)
        assert run.judged[name].sd < 0.03 * truth
    assert any("two halves" in note for note in run.notes) != declared
