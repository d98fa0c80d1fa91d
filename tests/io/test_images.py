"""Other programs' volumes land in the right place in the patient."""

import itertools

import nibabel
import numpy as np
import pytest

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import ImageGrid
from sirf_hmc.io import attenuation_on, describe, input_files, labels_on, read_image, read_scan, values_on
from tests.io.builders import FRAME, LESION, blob, centroid, ct_series, dataset, frames, nm_scan, picture, save

GRID = ImageGrid((12, 16, 16), (3, 3, 3))
TO_RAS = np.diag([-1, -1, 1, 1])


def nifti(path, data, affine, kind=nibabel.Nifti1Image):
    nibabel.save(kind(data, affine), path)
    return path


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, 1), (1, -1, -1)])
def test_nifti_in_any_axis_order(tmp_path, order, signs):
    affine, shape = np.eye(4), (25, 26, 27)
    affine[:3, :3] = np.eye(3)[:, order] * signs * (2, 1.8, 2.2)
    affine[:3, 3] = affine[:3, :3] @ (-12, -13, -13)
    values = blob(affine, shape)
    mu = read_image(nifti(tmp_path / "mu.nii.gz", 0.15 * values, TO_RAS @ affine))
    labels = read_image(nifti(tmp_path / "labels.nii", np.uint8(values > 0.1) * 7, TO_RAS @ affine))
    assert mu.grid.position == "HFS"
    np.testing.assert_allclose(centroid(attenuation_on(mu, GRID), GRID.affine), LESION, atol=0.1)
    np.testing.assert_allclose(centroid(labels_on(labels, GRID) == 7, GRID.affine), LESION, atol=1)


def test_nifti_2_with_scale_and_metres(tmp_path):
    image = nibabel.Nifti2Image(frames().astype(np.int16)[..., None], np.diag([-0.002, -0.003, -0.004, 1]))
    image.header.set_xyzt_units("meter")
    image.header.set_slope_inter(0.5, 1)
    nibabel.save(image, tmp_path / "a.nii")
    found = read_image((tmp_path / "a.nii").rename(tmp_path / "no_suffix"))
    np.testing.assert_allclose(found.grid.spacing, (4, 3, 2))
    np.testing.assert_array_equal(found.data, frames().T / 2 + 1)


def test_nifti_refusals(tmp_path):
    path, data = tmp_path / "a.nii", np.ones((2, 3, 4), np.float32)
    with pytest.raises(InputError, match="left and right are unknown"):
        read_image(nifti(path, data, None))
    with pytest.raises(InputError, match="several volumes"):
        read_image(nifti(path, np.stack([data, data], -1), np.eye(4)))
    image = nibabel.Nifti1Image(data, np.eye(4))
    image.set_qform(np.diag([-1, 1, 1, 1]), 1, update_affine=False)
    path.write_bytes(image.to_bytes())
    with pytest.raises(InputError, match="disagree"):
        read_image(path)
    whole = nifti(path, data, np.eye(4)).read_bytes()
    path.write_bytes(whole[:-4])
    with pytest.raises(InputError, match="92 bytes.*96"):
        read_image(path)
    path.write_bytes(whole[:42] + np.full(3, 9000, "<i2").tobytes() + whole[48:])
    with pytest.raises(InputError, match="past the limit"):
        read_image(path)


@pytest.mark.parametrize("sign", [1, -1])
def test_ct_series(tmp_path, sign):
    affine = np.array([[0, 0, 2 * sign, -23 * sign], [0, 2 * sign, 0, -23 * sign], [-2.5, 0, 0, 20], [0, 0, 0, 1]])
    units = np.rint(1000 * blob(affine, (14, 24, 24)) - 1000)
    paths = ct_series(tmp_path, units, 20 - 2.5 * np.arange(14), (sign, 0, 0, 0, sign, 0), (-23 * sign,) * 2)
    (tmp_path / "notes.txt").write_text("not DICOM")
    for path in (tmp_path, paths[3]):
        image = read_image(path)
        assert (image.unit, image.frame, image.data.min()) == ("HU", FRAME, -1000)
        np.testing.assert_allclose(centroid(attenuation_on(image, GRID, 140), GRID.affine), LESION, atol=0.1)
        assert sorted(input_files(path)) == sorted(paths)
    assert describe(tmp_path)["voxel_size_mm"] == [2.5, 2, 2]


def test_ct_refusals(tmp_path):
    units = np.zeros((4, 2, 2))
    with pytest.raises(InputError, match="no DICOM images"):
        read_image(tmp_path)
    with pytest.raises(InputError, match="missing"):
        read_image(ct_series(tmp_path / "gap", units, [0, 2, 4, 28])[0])
    with pytest.raises(InputError, match="one position"):
        read_image(ct_series(tmp_path / "twice", units, [0, 0, 2, 2])[0])
    first = ct_series(tmp_path, units, range(4))[0]
    ct_series(tmp_path, units[:2], range(2), series="1.2.3.5")
    with pytest.raises(InputError, match="2 DICOM series"):
        read_image(tmp_path)
    assert read_image(first).shape == (4, 2, 2)


@pytest.mark.parametrize(("gap", "scale"), [(3, "rescale"), (-3, "siemens"), (3, "mapping")])
def test_reconstructed_nm(tmp_path, gap, scale):
    affine = np.array([[0, 0, 2, -23], [0, 2.5, 0, -28], [gap, 0, 0, -6 * gap], [0, 0, 0, 1]])
    place = dataset(ImagePositionPatient=[-23, -28, -6 * gap], ImageOrientationPatient=[1, 0, 0, 0, 1, 0])
    stored = np.rint(1500 * blob(affine, (13, 24, 24)))
    data = picture(
        stored[::-1],
        Modality="NM",
        ImageType=["DERIVED", "PRIMARY", "RECON TOMO"],
        NumberOfFrames=13,
        SliceVector=list(range(13, 0, -1)),
        PixelSpacing=[2.5, 2],
        SpacingBetweenSlices=gap,
        DetectorInformationSequence=[place],
        Manufacturer="SIEMENS NM",
    )
    if scale == "rescale":
        data.RescaleSlope = 1e-4
    elif scale == "mapping":
        data.RealWorldValueMappingSequence = [dataset(RealWorldValueSlope=1e-4)]
    else:
        data.add_new(0x00331038, "FL", 1e4)
    image = read_image(save(data, tmp_path / "mu"))
    assert image.data.max() == pytest.approx(stored.max() / 1e4)
    np.testing.assert_allclose(centroid(values_on(image, GRID), GRID.affine), LESION, atol=0.1)


def test_enhanced_ct(tmp_path):
    shared = dataset(
        PlaneOrientationSequence=[dataset(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
        PixelMeasuresSequence=[dataset(PixelSpacing=[1, 2])],
        PixelValueTransformationSequence=[dataset(RescaleSlope=1, RescaleIntercept=-1000)],
    )
    each = [dataset(PlanePositionSequence=[dataset(ImagePositionPatient=[0, 0, z])]) for z in (3, 9, 6, 0)]
    data = picture(
        frames(),
        Modality="CT",
        NumberOfFrames=4,
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=each,
    )
    image = read_image(save(data, tmp_path / "ct"))
    np.testing.assert_array_equal(image.data, frames()[[1, 2, 0, 3]] - 1000)
    assert image.grid.centre == (4, 1, 4.5)


def test_wrong_files_are_named(tmp_path):
    (tmp_path / "raw").write_bytes(bytes(range(256)))
    (tmp_path / "empty").touch()
    for name, message in (("raw", "give the header"), ("empty", "is empty"), ("gone", "no such file")):
        with pytest.raises(InputError, match=f"{name}: .*{message}"):
            read_scan(tmp_path / name)
    with pytest.raises(InputError, match="projections, not an image"):
        read_image(save(nm_scan(), tmp_path / "scan"))
