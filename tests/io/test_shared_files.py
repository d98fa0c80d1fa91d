import numpy as np
import pytest

from sirf_hmc.errors import InputError
from sirf_hmc.io import attenuation_on, labels_on, read_image, read_scan, values_on

pytestmark = pytest.mark.shared

FORMS = [
    "clean.dcm",
    "IM0001",
    "other_direction.dcm",
    "two_heads.dcm",
    "three_windows.dcm",
    "radius_in_rotation.dcm",
    "rescaled.dcm",
    "big_endian.h33",
    "two_heads.h33",
]


@pytest.mark.parametrize("name", ["../spectub/counts.hs", *FORMS])
def test_every_form_holds_the_same_views(shared, name):
    expected = np.fromfile(shared / "spectub/counts.s", "<f4").reshape(32, 32, 64)
    scan = read_scan(shared / "forms" / name)
    steps = (180 - np.array(scan.geometry.angles)) % 360 / 11.25
    np.testing.assert_array_equal(np.sort(steps), np.arange(32))
    np.testing.assert_array_equal(scan.counts, expected[steps.astype(int)])
    assert scan.geometry.radii == (150,) * 32
    mu = np.fromfile(shared / "spectub/mu.v", "<f4").reshape(32, 64, 64)
    np.testing.assert_array_equal(attenuation_on(read_image(shared / "spectub/mu.hv"), scan.geometry.grid), mu)


def test_truncated_file_is_refused_with_both_sizes(shared):
    with pytest.raises(InputError, match="126072.*131072"):
        read_scan(shared / "forms/bad_truncated.h33")


def test_region_means(shared):
    grid = read_scan(shared / "spectub/counts.hs").geometry.grid
    labels = labels_on(read_image(shared / "spectub/regions.hv"), grid)
    activity = values_on(read_image(shared / "spectub/activity.hv"), grid)
    assert [activity[labels == n].mean() for n in (1, 2, 3)] == pytest.approx([3.93, 3.15, 1.97], abs=0.01)


def test_non_circular_orbit_and_simset(shared):
    orbit = read_scan(shared / "spectub/orbit.hs").geometry
    assert (orbit.angles[:2], orbit.radii[:2]) == ((45, 51), (135, 135.5))
    simset = read_scan(shared / "simset/input.hs")
    assert simset.counts.shape == (120, 64, 128)
    assert simset.counts.sum() == pytest.approx(25.2e6, rel=0.005)
