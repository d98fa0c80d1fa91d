"""CTs and attenuation maps as they are exported, on files that the tests make."""

import shutil

import numpy as np
import pydicom
import pytest
from pydicom.fileset import FileSet

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Image, ImageGrid
from sirf_hmc.io import attenuation_map, input_files, read_image, values_on
from tests.io.builders import FRAME, IMAGE_KEYS, LESION, blob, centroid, ct_series, dataset, interfile, picture, save
from tests.io.regions.builders import nifti, places

GRID = ImageGrid((6, 16, 16), (2, 2, 2))
HEIGHTS = 5 - 2 * np.arange(6)
BODY = np.zeros(GRID.shape, bool)
BODY[:, 3:11, 4:13] = True
UNITS = np.where(BODY, 0, -1000)
WATER = 0.1538  # NIST, at 140 keV.


def check(path, **options):
    found = attenuation_map(read_image(path), GRID, 140, **options)
    np.testing.assert_allclose(found.values, WATER * BODY, atol=3e-4)
    assert not found.cautions
    return " ".join(found.notes)


def disc(tmp_path, *series):
    files = FileSet()
    for number in series:
        for n, path in enumerate(ct_series(tmp_path / "loose", UNITS, HEIGHTS, series=f"1.2.{number}")):
            data = pydicom.dcmread(path)
            data.update({"StudyDate": "20000101", "StudyTime": "1200", "StudyID": "1", "AccessionNumber": ""})
            data.update({"SeriesNumber": number, "InstanceNumber": n})
            files.add(data)
    files.write(tmp_path / "disc")
    return tmp_path / "disc"


def test_a_disc(tmp_path):
    folder = disc(tmp_path, 1)
    check(folder)
    check(folder / "DICOMDIR")
    (folder / "PT000000").rename(folder / "renamed")
    check(folder / "DICOMDIR")
    assert len(input_files(folder / "DICOMDIR")) == 6
    shutil.rmtree(folder / "renamed")
    ct_series(folder, UNITS, HEIGHTS)
    with pytest.raises(InputError, match="none of the files that this DICOMDIR lists"):
        read_image(folder / "DICOMDIR")


def test_several_series_are_listed_by_paths_that_work(tmp_path):
    folder = disc(tmp_path, 1, 2)
    with pytest.raises(InputError, match="2 DICOM series") as refusal:
        read_image(folder)
    for entry in str(refusal.value).split("inside it: ")[1].split("; "):
        check(folder / entry.removesuffix(" (CT of 6 slices)"))


def test_scouts_and_copies_are_passed_over(tmp_path):
    paths = ct_series(tmp_path, UNITS, HEIGHTS)
    shutil.copy(paths[0], tmp_path / "copy")
    scout = pydicom.dcmread(paths[1])
    scout.update({"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"], "SOPInstanceUID": "1.2.5"})
    scout.save_as(tmp_path / "scout")
    check(tmp_path)


def test_a_ct_as_nifti(tmp_path):
    assert "taken as a CT" in check(nifti(tmp_path / "ct.nii.gz", UNITS, GRID))


@pytest.mark.parametrize("heights", [(5, 3, -1, -3, -5), (5, 4.2, 1.1, -2, -5)])
def test_uneven_slices_are_interpolated(tmp_path, heights):
    ct_series(tmp_path, 100 * np.reshape(heights, (-1, 1, 1)) + np.zeros((1, 16, 16)), heights)
    image = read_image(tmp_path)
    np.testing.assert_allclose(image.data, 100 * places(image.grid)[..., 2], atol=2)
    assert "interpolated" in image.notes[0]


def test_a_tilted_gantry(tmp_path):
    cos, sin = np.cos(0.3), np.sin(0.3)
    affine = np.array([[0, 0, 2, -23], [0, 2 * cos, 0, -23], [-2, 2 * sin, 0, 16], [0, 0, 0, 1]])
    ct_series(
        tmp_path, np.rint(1000 * blob(affine, (20, 24, 24))), 16 - 2 * np.arange(20), (1, 0, 0, 0, cos, sin), (-23, -23)
    )
    image, grid = read_image(tmp_path), ImageGrid((12, 16, 16), (3, 3, 3))
    np.testing.assert_allclose(centroid(values_on(image, grid), grid.affine), LESION, atol=0.1)
    assert "17.2 degrees" in image.notes[0]


def test_another_frame_needs_vouching_for(tmp_path):
    ct_series(tmp_path, UNITS, HEIGHTS)
    with pytest.raises(InputError, match="trust_frame=True"):
        check(tmp_path, frame="1.2.3")
    check(tmp_path, frame=FRAME)
    check(tmp_path, frame="")


@pytest.mark.parametrize("outside", [-3024, -1024])
@pytest.mark.parametrize(("width", "warned"), [(80, False), (130, True)])
def test_a_body_that_leaves_the_field(outside, width, warned):
    grid, scan = ImageGrid((4, 100, 100), (4, 2, 2)), ImageGrid((4, 80, 80), (4, 4, 4))
    _, y, x = grid.offsets()
    units = np.where(np.hypot(x / width, y / 60) < 1, 0, -1000) + np.random.default_rng(0).normal(0, 5, grid.shape)
    found = attenuation_map(Image(np.where(np.hypot(x, y) > 100, outside, units), grid, "HU"), scan, 140)
    assert ["4 of the scan's 4 slices" in caution for caution in found.cautions] == [True] * warned
    assert found.field.sum() == pytest.approx(4 * np.pi * 25**2, rel=0.02)


def nm_map(**elements):
    place = dataset(ImagePositionPatient=[-15, -15, 5], ImageOrientationPatient=[1, 0, 0, 0, 1, 0])
    return picture(
        1538 * BODY,
        Modality="NM",
        ImageType=["DERIVED", "PRIMARY", "RECON TOMO"],
        NumberOfFrames=6,
        PixelSpacing=[2, 2],
        SpacingBetweenSlices=-2,
        DetectorInformationSequence=[place],
        **elements,
    )


def test_ges_pixel_scale(tmp_path):
    data = nm_map(Manufacturer="GE MEDICAL SYSTEMS")
    data.private_block(0x0011, "GEMS_GENIE_1", create=True).add_new(0x3B, "FD", 1e-4)
    assert "pixel scale" in check(save(data, tmp_path / "mu"))


def test_a_scale_with_no_tag(tmp_path):
    path = save(nm_map(), tmp_path / "mu")
    with pytest.raises(InputError, match="mu_scale=0.0001"):
        check(path)
    check(path, scale=1e-4)
    for scale in (0, -1, np.nan, "1"):
        with pytest.raises(InputError, match="positive number"):
            check(path, scale=scale)
    with pytest.raises(InputError, match="this one is in HU"):
        check(nifti(tmp_path / "ct.nii", UNITS, GRID), scale=1e-3)


def test_frame_groups_with_no_positions(tmp_path):
    groups = [dataset(FrameContentSequence=[dataset(InStackPositionNumber=n + 1)]) for n in range(6)]
    check(save(nm_map(RescaleSlope=1e-4, PerFrameFunctionalGroupsSequence=groups), tmp_path / "mu"))


@pytest.mark.parametrize(("unit", "tissue"), [("mu", WATER), ("g/dm3", 1000)])
def test_simind_maps(tmp_path, unit, tissue):
    keys = {f"!matrix size [{n}]": size for n, size in enumerate(GRID.shape[::-1], 1)}
    keys |= {f"scaling factor (mm/pixel) [{n}]": size for n, size in enumerate((2, 2, None), 1)}
    comments = f";# scaling factor (mm/pixel) [3] := 2.000\n;# Units of data (ECT) := {unit}"
    check(interfile(tmp_path, keys, comments, (tissue * BODY).astype("<f4").tobytes(), IMAGE_KEYS))
