from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special

from sirf_hmc.geometry import Scan, ScanGeometry
from sirf_hmc.io import read_scan
from sirf_hmc.io.dead_bins import measured_bins

VIEWS, SIZE = 16, 4.5


def body(rows=64, bins=64, half_axes=(100, 90), hot=0.0):
    """The blurred chords through a centred ellipsoid, with a hot rod along its axis."""
    z, x = ((np.arange(n) - (n - 1) / 2) * SIZE for n in (rows, bins))
    chords = np.sqrt(np.maximum(1 - (z[:, None] / half_axes[0]) ** 2 - (x / half_axes[1]) ** 2, 0))
    return ndimage.gaussian_filter(chords * (1 + hot * (np.abs(x) < 20)), 1.0)


def scanned(view, counts=1e6, seed=0, **fields):
    expected = np.broadcast_to(view, (VIEWS, *view.shape[-2:]))
    drawn = np.random.default_rng(seed).poisson(expected * counts / expected.sum()).astype(np.float32)
    return Scan(drawn, ScanGeometry.circular(VIEWS, *view.shape[-2:], SIZE, 250), **fields)


def response(length, first, last):
    """A crystal's response, which is half at `first` and at `last`."""
    at = np.arange(length)
    return special.ndtr((at - first) / 1.1) * special.ndtr((last - at) / 1.1)


@pytest.mark.parametrize("counts", [1e3, 1e5, 1e7])
@pytest.mark.parametrize(
    "view",
    [body(), body(40, 44, (75, 90)), body(half_axes=(1e4, 90), hot=8), body(64, 128, (1e4, 150), hot=8)],
    ids=["head", "head that fills the frame", "faint cylinder", "faint cylinder on a whole camera"],
)
def test_empty_air_is_a_measurement(view, counts):
    scan = scanned(view, counts)
    assert (scan.counts.sum(axis=0) == 0).any()
    assert measured_bins(scan).all()


@given(top=st.integers(0, 20), bottom=st.integers(0, 20), left=st.integers(0, 8), seed=st.integers(0, 99))
def test_padding_is_found_exactly(top, bottom, left, seed):
    live = np.zeros((64, 64), bool)
    live[top : 64 - bottom, left:] = True
    scan = scanned(live * (body(half_axes=(400, 90)) + 0.05), seed=seed)
    np.testing.assert_array_equal(measured_bins(scan), np.broadcast_to(live, scan.counts.shape))


@pytest.mark.parametrize("counts", [1e5, 3e6])
def test_a_crystals_soft_edges_are_found_where_the_counts_go_on_rising(counts):
    across = 0.02 + np.exp(-(((np.arange(128) - 63.5) / 33) ** 2))
    gain = np.outer(response(128, 19, 108), response(128, 2.5, 124.5))
    measured = measured_bins(scanned(gain * across, counts))[0]
    assert gain[measured].min() > 0.9
    assert measured[24:104, 8:120].all()


def test_each_head_has_its_own_padding():
    live = np.ones((VIEWS, 64, 64), bool)
    live[8:, :10] = False
    scan = scanned(live * body(half_axes=(1e4, 90)), heads=(0,) * 8 + (1,) * 8)
    np.testing.assert_array_equal(measured_bins(scan), live)


def test_a_dead_tube_and_an_empty_view():
    live = np.ones((VIEWS, 64, 64), bool)
    live[:, 28:33, 25:30] = live[5] = False
    np.testing.assert_array_equal(measured_bins(scanned(live * body())), live)


@pytest.mark.parametrize("value", [0, np.nan, np.inf, -1])
def test_a_scan_with_no_counts_keeps_every_bin(value):
    scan = scanned(body())
    assert measured_bins(replace(scan, counts=np.full_like(scan.counts, value))).all()


@pytest.mark.shared
@pytest.mark.parametrize("name", ["abdomen/expected", "spectub/full", "spectub/geometric", "simset/input"])
def test_outside_simulations_keep_every_bin(shared, name):
    scan, rng = read_scan(shared / f"{name}.hs"), np.random.default_rng(0)
    assert scan.measured is None
    for counts in (1e4, 1e5, 1e6):
        assert measured_bins(replace(scan, counts=rng.poisson(scan.counts * (counts / scan.counts.sum())))).all()


@pytest.mark.parametrize("bed", [1, 2])
@pytest.mark.parametrize("window", [1, 2])
def test_the_patients_edges(patient, bed, window):
    measured = read_scan(patient / f"NM/bed{bed}_projections.dcm", window=window).measured
    assert measured[:, 22:106, 6:122].all()
    assert measured.sum() == measured[:, 21:107, 4:124].sum()
