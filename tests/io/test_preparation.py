from dataclasses import replace

import numpy as np
import pytest

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Scan, ScanGeometry
from sirf_hmc.io import describe, read_background, read_scan, write_scan
from sirf_hmc.io.preparation import prepared

GEOMETRY = ScanGeometry.circular(8, 12, 10, 4, 150)
LIVE = np.broadcast_to(np.arange(12)[:, None] >= 3, GEOMETRY.shape)


@pytest.fixture
def scan():
    rng = np.random.default_rng(0)
    return Scan(rng.poisson(50.0 * LIVE), GEOMETRY, rng.poisson(0.5 * LIVE).astype(float))


@pytest.fixture
def path(scan, tmp_path):
    write_scan(tmp_path / "a.hs", scan)
    return tmp_path / "a.hs"


def test_padding_is_marked_and_gets_no_scatter(scan):
    found = prepared(scan)
    np.testing.assert_array_equal(found.measured, LIVE)
    np.testing.assert_array_equal(found.background > 0, LIVE)
    np.testing.assert_array_equal(found.counts, scan.counts)
    assert found.notes[0].startswith("rows 0-2 are padding")
    assert "smoothed to suit its counts" in found.notes[1]


def test_both_can_be_switched_off(scan):
    assert prepared(scan, bin_mask="none", scatter_smoothing=0) is scan


def test_empty_scatter_windows(scan):
    assert "no counts" in prepared(replace(scan, background=0 * scan.background)).notes[-1]


@pytest.mark.parametrize("form", ["array", "view", "npy", "projections", "one projection"])
def test_a_mask_adds_to_the_dead_bins(path, tmp_path, form):
    mask = np.ones(GEOMETRY.shape, np.uint8)
    mask[slice(None) if form in ("view", "one projection") else 2, :, 7] = 0
    views = np.arange(1) if form == "one projection" else np.arange(8)[::-1]
    np.save(tmp_path / "m.npy", mask)
    write_scan(tmp_path / "m.hs", Scan(mask[views], GEOMETRY.take(views)))
    given = {"array": mask, "view": mask[0], "npy": str(tmp_path / "m.npy")}.get(form, tmp_path / "m.hs")
    found = read_scan(path, bin_mask=given)
    np.testing.assert_array_equal(found.measured, LIVE & (mask > 0))
    assert found.notes[-1] == f"the bin mask leaves out {np.sum(LIVE & (mask == 0))} bins"
    assert describe(path, bin_mask=given)["bins_left_out"] == np.sum(~found.measured)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bin_mask": np.ones((3, 3))}, "3x3 but the counts are 8x12x10"),
        ({"bin_mask": np.zeros((12, 10))}, "every bin"),
        ({"bin_mask": ~LIVE}, "only bins that are padding"),
        ({"bin_mask": np.full((12, 10), np.nan)}, "finite"),
        ({"bin_mask": [[1, 0], [1]]}, "finite numbers"),
        ({"bin_mask": "absent.npy"}, "absent.npy: there is no such file"),
        ({"scatter_smoothing": 5}, "goes with scatter="),
        ({"scatter_smoothing": -1}, "0 or more"),
        ({"gates": "first"}, "gates= must be 'sum'"),
    ],
)
def test_refusals(path, options, message):
    with pytest.raises(InputError, match=message):
        read_scan(path, **options)


def test_a_mask_of_python_objects_is_not_loaded(path, tmp_path):
    np.save(tmp_path / "m.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(InputError, match="not a readable array"):
        read_scan(path, bin_mask=tmp_path / "m.npy")


def test_a_background_file_is_read_as_it_is(scan, tmp_path):
    views = np.arange(8)[::-1]
    write_scan(tmp_path / "b.hs", Scan(scan.background[views], GEOMETRY.take(views)))
    found = read_background(tmp_path / "b.hs", scan, bin_mask=LIVE, scatter_smoothing=9)
    np.testing.assert_array_equal(found, scan.background)
