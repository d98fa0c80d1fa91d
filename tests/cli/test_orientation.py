"""From a scanner's file to the three output formats, through the commands."""

import json

import nibabel
import numpy as np
import pydicom
import pytest

from sirf_hmc import read_image
from sirf_hmc.cli import main
from tests.io import builders

MIDDLE = np.array([10.0, -40.0, 300.0])
LESION = np.array([28.0, -20.0, 12.0])  # from the middle: to the patient's left, front and head
BODY, SIZE, VIEWS, ROWS, BINS = 70.0, 8.0, 16, 10, 20


def run(*words):
    return main([str(word) for word in words])


def write_dicom_scan(path):
    """A Gaussian lesion in a water cylinder, projected in closed form from the standard's definitions."""
    scan = builders.nm_scan(starts=(0, 180), views=VIEWS // 2, step=360 / VIEWS, direction="CC")
    bins, heights = (np.arange(BINS) - (BINS - 1) / 2) * SIZE, ((ROWS - 1) / 2 - np.arange(ROWS)) * SIZE
    frames = []
    for view, angle in enumerate(np.arange(VIEWS) * 2 * np.pi / VIEWS):
        across, toward = np.array([[-np.cos(angle), np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0]])
        path_length = np.sqrt(BODY**2 - (LESION @ across) ** 2) - LESION @ toward
        squares = (bins - LESION @ across) ** 2 + (heights[:, None] - LESION[2]) ** 2
        frames.append(300 * np.exp(-squares / 128 - 0.015 * path_length))
        if view % (VIEWS // 2) == 0:
            head = scan.DetectorInformationSequence[view > 0]
            head.ImagePositionPatient = list((MIDDLE + across * bins[0] + [0, 0, heights[0]]).round(4))
    scan.Rows, scan.Columns, scan.PixelSpacing = ROWS, BINS, [SIZE, SIZE]
    scan.PixelData = np.round(frames).astype("<u2").tobytes()
    builders.save(scan, path)


def write_nifti(path, function):
    """5 mm voxels, with the axes in the order superior, right, anterior."""
    to_patient = np.array([[0, -5, 0, 97.5], [0, 0, -5, 97.5], [5, 0, 0, -57.5], [0, 0, 0, 1]])
    places = np.moveaxis(np.indices((24, 40, 40)), 0, -1) @ to_patient[:3, :3].T + to_patient[:3, 3]
    to_patient[:3, 3] += MIDDLE
    nibabel.save(nibabel.Nifti1Image(function(places).astype("f4"), np.diag([-1, -1, 1, 1]) @ to_patient), path)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("orientation")
    write_dicom_scan(folder / "IM1")
    write_nifti(folder / "mu.nii", lambda p: 0.15 * (np.hypot(p[..., 0], p[..., 1]) < BODY))
    write_nifti(folder / "labels.nii.gz", lambda p: 1 * (np.linalg.norm(p - LESION, axis=-1) < 26))
    model = ["--mu", folder / "mu.nii", "--regions", folder / "labels.nii.gz"]
    settings = ["--chains", 2, "--warmup", 40, "--draws", 10, "--max-gradients", 24, "--quiet"]
    assert run("sample", folder / "IM1", *model, *settings, "-o", folder / "run") == 0
    return folder / "run"


def test_nibabel_and_pydicom_find_the_lesion(result):
    nifti = nibabel.load(result / "mean.nii.gz")
    found = builders.centroid(nifti.get_fdata(), np.diag([-1, -1, 1, 1]) @ nifti.affine)
    np.testing.assert_allclose(found, MIDDLE + LESION, atol=1.5)
    dicom = pydicom.dcmread(result / "mean.dcm")
    head, affine = dicom.DetectorInformationSequence[0], np.eye(4)
    along, down = np.reshape(head.ImageOrientationPatient, (2, 3))
    steps = np.cross(along, down) * dicom.SpacingBetweenSlices, down * SIZE, along * SIZE
    affine[:3] = np.column_stack([*steps, head.ImagePositionPatient])
    np.testing.assert_allclose(builders.centroid(dicom.pixel_array, affine), MIDDLE + LESION, atol=1.5)
    assert dicom.FrameOfReferenceUID == builders.FRAME


@pytest.mark.sirf
@pytest.mark.filterwarnings("ignore:geometrical info for STIR")
def test_sirf_finds_the_lesion(result):
    import sirf.STIR

    image = sirf.STIR.ImageData(str(result / "mean.hv"))
    steps = np.array(image.get_geometrical_info().get_index_to_physical_point_matrix())[:3, 2::-1]
    index = builders.centroid(image.as_array(), np.eye(4)) - (np.array(image.shape) - 1) / 2
    np.testing.assert_allclose(steps @ index, LESION, atol=1.5)


def test_a_map_and_a_region_on_another_grid_give_the_lesions_total(result):
    region = json.loads((result / "summary.json").read_text())["regions"]["1"]
    assert region["mean"] * region["voxels"] == pytest.approx(300 * 128 * np.pi / SIZE**2, rel=0.06)


def test_no_result_names_the_patient(result):
    for path in result.iterdir():
        if path.is_file():
            secrets = [builders.NAME, builders.PATIENT_ID] + [builders.FRAME, builders.STUDY] * (path.suffix != ".dcm")
            assert not any(secret.encode("latin-1") in path.read_bytes() for secret in secrets), path.name


@pytest.mark.shared
def test_every_form_reconstructs_to_the_same_image(shared, tmp_path, capsys):
    model = ["--mu", shared / "spectub/mu.hv", "--psf", 1.466, 0.0163, "--iterations", 5, "-o"]
    assert run("reconstruct", shared / "spectub/counts.hs", *model, tmp_path / "plain.hv") == 0
    plain = read_image(tmp_path / "plain.hv").data
    forms = [path for path in (shared / "forms").iterdir() if path.suffix != ".i33" and "bad" not in path.name]
    assert len(forms) >= 9
    for number, path in enumerate(forms):
        assert run("reconstruct", path, "--scatter", "none", *model, tmp_path / f"{number}.hv") == 0
        assert np.abs(read_image(tmp_path / f"{number}.hv").data - plain).max() < 1e-4 * plain.max(), path.name
    assert run("reconstruct", shared / "forms/bad_truncated.h33", *model, tmp_path / "bad.hv") == 2
    assert "126072" in capsys.readouterr().err.replace(",", "")
