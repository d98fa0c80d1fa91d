from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import POSITIONS, Image, ImageGrid, Scan, ScanGeometry
from sirf_hmc.io import attenuation_on, check_covers, labels_on, values_on
from tests.io.builders import LESION, blob, centroid

GRID = ImageGrid((6, 8, 8), (4, 4, 4))
VALUES = np.random.default_rng(0).random(GRID.shape)
BODY = np.pad(np.ones((6, 4, 4), bool), ((0, 0), (2, 2), (2, 2)))


def test_downsampling_averages():
    fine = np.random.default_rng(1).random((12, 32, 24))
    found = values_on(Image(fine, ImageGrid(fine.shape, (2, 1, 4 / 3))), GRID)
    np.testing.assert_allclose(found, fine.reshape(6, 2, 8, 4, 8, 3).mean(axis=(1, 3, 5)))


def test_upsampling_is_linear_and_zero_outside():
    coarse = Image(np.broadcast_to([1.0, 3.0], (3, 4, 2)), ImageGrid((3, 4, 2), (8, 8, 8)))
    np.testing.assert_allclose(values_on(coarse, GRID)[2, 3], [0, 0, 1, 1.5, 2.5, 3, 0, 0])


def test_oblique_image_is_placed_and_smoothed():
    axes = Rotation.from_euler("xyz", (20, 10, 35), degrees=True).as_matrix()
    source, grid = ImageGrid((60, 60, 60), (1, 1, 1), axes=axes), ImageGrid((12, 14, 14), (3, 3, 3))
    found = values_on(Image(blob(source.affine, source.shape), source), grid)
    np.testing.assert_allclose(centroid(found, grid.affine), LESION, atol=0.1)
    stripes = np.indices(source.shape)[2] % 2
    np.testing.assert_allclose(
        values_on(Image(stripes, source), grid)[3:-3, 3:-3, 3:-3], 0.5, atol=0.17
    )  # A third to two thirds.


@pytest.mark.parametrize("position", list(POSITIONS))
def test_interfile_image_follows_its_scan_through_cropping(position):
    scan = Scan(np.ones((1, 6, 8)), ScanGeometry((0,), (150,), 6, 8, 4, 4, (7, -9, 300), position))
    grid = scan.cropped(1, 6).cropped(2, 4).geometry.grid
    whole = Image(VALUES, replace(GRID, anchored=False, oriented=False))
    np.testing.assert_array_equal(values_on(whole, scan.geometry.grid), VALUES)
    np.testing.assert_array_equal(values_on(whole, grid), VALUES[3:5])
    np.testing.assert_array_equal(values_on(Image(VALUES[:2], replace(whole.grid, shape=(2, 8, 8))), grid), VALUES[:2])


def test_image_labelled_with_another_position_is_turned_with_a_warning(caplog):
    image = Image(VALUES, replace(GRID, anchored=False, axes=POSITIONS["FFS"]))
    np.testing.assert_array_equal(values_on(image, GRID), VALUES[::-1, :, ::-1])
    assert "labelled FFS" in caplog.text


def test_labels_are_never_mixed_or_silently_lost(caplog):
    fine = np.kron(np.where(BODY, 9, 1), np.ones((3, 3, 3)))
    fine[0, 0, 0] = 5
    grid = ImageGrid(fine.shape, (4 / 3,) * 3)
    np.testing.assert_array_equal(labels_on(Image(fine, grid), GRID), np.where(BODY, 9, 1))
    assert "region 5 has no voxel" in caplog.text
    with pytest.raises(InputError, match="no region"):
        labels_on(Image(fine == 5, grid), GRID)
    with pytest.raises(InputError, match="whole numbers"):
        labels_on(Image(fine / 2, grid), GRID)


@pytest.mark.parametrize("value", [0, 0.048, 0.075, 0.15, 0.225])
def test_plausible_maps_pass_unchanged(value):
    mu = attenuation_on(Image(BODY * value, GRID), GRID)
    np.testing.assert_array_equal(mu, BODY * value)
    check_covers(mu, BODY)


def test_negative_values_become_air():
    np.testing.assert_array_equal(attenuation_on(Image(np.where(BODY, 0.15, -0.01), GRID), GRID), BODY * 0.15)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (Image(BODY * 0.015, GRID), "1/mm"),
        (Image(np.where(BODY, 0, -1000), GRID), "Hounsfield"),
        (Image(BODY * 1500, GRID), "not in 1/cm"),
        (Image(np.where(BODY, 0.15, np.nan), GRID), "not finite"),
        (Image(np.where(BODY, 0.15, -np.inf), GRID), "not finite"),
        (Image(BODY * 0.15, replace(GRID, centre=(0, 0, 500))), "misses the scan.*centre="),
        (Image(BODY * 0.15, replace(GRID, centre=(28, 0, 0))), "only its air"),
        (Image(BODY * 0.15, GRID, frame="1.2.4"), "frame of reference"),
        (Image(np.where(BODY, 0, -1000), GRID, "HU"), "energy="),
    ],
)
def test_doubtful_maps_are_refused(image, message):
    with pytest.raises(InputError, match=message):
        attenuation_on(image, GRID, frame="1.2.3")


def test_map_that_misses_the_body():
    with pytest.raises(InputError, match="misses the body.*75%"):
        check_covers(np.roll(BODY, 3, axis=2) * 0.15, BODY)


def test_short_map_draws_a_warning(caplog):
    attenuation_on(Image(BODY[:4] * 0.15, replace(GRID, shape=(4, 8, 8))), GRID)
    assert "2 of the scan's 6 slices" in caplog.text


@pytest.mark.parametrize(("energy", "water", "bone"), [(140.5, 0.154, 0.294), (511, 0.096, 0.172)])
def test_ct_conversion_gives_nists_water_and_bone(energy, water, bone):
    """At 70 keV, water is 0.193/cm and cortical bone 0.50/cm, which makes it 1600 HU."""
    grid = ImageGrid((1, 1, 5), (4, 4, 4))
    mu = attenuation_on(Image(np.array([[[-3024, -1000, -500, 0, 1600]]]), grid, "HU"), grid, energy).ravel()
    np.testing.assert_allclose(mu, [0, 0, water / 2, water, bone], rtol=0.01, atol=1e-7)
