import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom.fileset import FileSet

from sirf_hmc.errors import InputError
from sirf_hmc.io import describe, input_files, read_scan
from tests.io.builders import ANGLES, ct_series, detector, frames, interfile, nm_scan, save

WINDOWS = ((126, 154), (119, 126), (154, 161))


def part(path, counts, start=180, window=WINDOWS[0], centre=(5, -20, 300), out=0, direction="CW", **elements):
    """A file that calls itself a whole scan with one head and one window."""
    data = nm_scan((start,), len(counts), direction=direction, windows=(window,))
    data.DetectorInformationSequence = [detector(start, centre, out)]
    data.RotationInformationSequence[0].TableTraverse = centre[2]
    data.update({"PixelData": counts.astype("<u2").tobytes(), **elements})
    path.parent.mkdir(parents=True, exist_ok=True)
    return save(data, path)


def assert_whole(scan):
    assert sorted(scan.geometry.angles) == sorted(ANGLES)
    np.testing.assert_array_equal(scan.counts, frames()[[ANGLES.index(angle) for angle in scan.geometry.angles]])
    np.testing.assert_allclose(scan.geometry.centre, (5, -20, 300), atol=1e-3)


@pytest.mark.parametrize("listed", [False, True])
def test_a_file_for_each_window(tmp_path, listed):
    counts = np.split(frames(12), 3)
    files = [part(tmp_path / name, counts[i], window=WINDOWS[i]) for i, name in enumerate(["c/1", "a/1", "b"])]
    scan = read_scan(files if listed else tmp_path, scatter="tew", scatter_smoothing=0)
    assert_whole(scan)
    np.testing.assert_array_equal(scan.background, 2 * (counts[1] + counts[2]))
    assert sorted(input_files(tmp_path)) == sorted(files)
    assert len(describe(files if listed else tmp_path)["windows"]) == 3


def test_a_file_for_each_head_and_window_in_any_order(tmp_path):
    for name, head, window in (("a", 0, 0), ("b", 1, 0), ("c", 1, 1), ("d", 0, 1)):
        part(tmp_path / name, frames()[2 * head :][:2] * (1 + window), ANGLES[2 * head], WINDOWS[window], out=150)
    scan = read_scan(tmp_path, scatter="dew", scatter_smoothing=0, radius=(140, 160))
    assert_whole(scan)
    np.testing.assert_array_equal(scan.background, 2 * 2 * frames())
    assert (scan.heads, scan.geometry.radii) == ((0, 0, 1, 1), (140, 140, 160, 160))


@given(order=st.permutations(range(4)), out=st.sampled_from([0, 150]))
def test_a_file_for_each_view(tmp_path_factory, order, out):
    folder = tmp_path_factory.mktemp("views")
    files = [part(folder / str(order[i]), frames()[i : i + 1], ANGLES[i], out=out) for i in range(4)]
    scan = read_scan(folder)
    assert_whole(scan)
    assert (scan.heads, scan.notes) == ((0,) * 4, ("the scan was joined from 4 files",))
    with pytest.raises(InputError, match="one view alone.*folder"):
        read_scan(files[0])


def test_views_that_keep_their_numbers_and_one_identifier(tmp_path):
    for view in range(8):
        data = nm_scan((180, 0), 4, 45, order=[view])
        data.SOPInstanceUID = "1.2.3"
        data.DetectorInformationSequence[view // 4].RadialPosition = [150, 160, 170, 180]
        save(data, tmp_path / str(7 - view))
    scan = read_scan(tmp_path)
    np.testing.assert_array_equal(scan.counts, frames(8))
    assert scan.geometry.angles == (180, 135, 90, 45, 0, 315, 270, 225)
    assert (scan.heads, scan.geometry.radii) == ((0,) * 4 + (1,) * 4, (150, 160, 170, 180) * 2)
    (tmp_path / "0").unlink()
    assert "head 2 has 3 of the rotation's 4 views" in read_scan(tmp_path).notes


def test_a_scan_is_found_beside_its_ct_and_a_copy_of_itself(tmp_path):
    shutil.copy(part(tmp_path / "study/nm/IM1", frames()), tmp_path / "IM1 copy")
    part(tmp_path / "recon", frames(), ImageType=["DERIVED", "PRIMARY", "RECON TOMO", "EMISSION"])
    ct_series(tmp_path / "ct", np.zeros((2, 4, 4)), [0, 2])
    assert_whole(read_scan(tmp_path))
    with pytest.raises(InputError, match="no DICOM file of SPECT projections"):
        read_scan(tmp_path / "ct")


def test_a_dicomdir(tmp_path):
    disc = FileSet()
    keys = {"StudyDate": "20200101", "StudyTime": "1200", "StudyID": "1", "SeriesNumber": 1}
    for head in (0, 1):
        disc.add(part(tmp_path / str(head), frames()[2 * head :][:2], ANGLES[2 * head], InstanceNumber=1, **keys))
    disc.write(tmp_path / "disc")
    assert_whole(read_scan(tmp_path / "disc/DICOMDIR"))


@pytest.mark.parametrize(
    ("other", "in_folder", "in_list"),
    [
        ({"centre": (5, -20, 0)}, '2 scans.*"a"; "b"', "bed positions"),
        ({"FrameOfReferenceUID": "1.2.4", "window": WINDOWS[1]}, "2 scans", "frames of reference"),
        ({"PixelSpacing": [2.5, 5], "window": WINDOWS[1]}, "pixels differ", "pixels differ"),
        ({}, "same views", "same views"),
        ({"start": 0, "direction": "CC"}, "opposite directions", "opposite directions"),
        ({"start": 0, "AcquisitionDate": "20200105"}, "2 scans", None),
    ],
)
def test_different_scans_are_not_mixed(tmp_path, other, in_folder, in_list):
    files = [part(tmp_path / "a", frames(), AcquisitionDate="20200101")]
    files.append(part(tmp_path / "b", frames(), **{"AcquisitionDate": "20200101", **other}))
    for path, message in ((tmp_path, in_folder), (files, in_list)):
        if message:
            with pytest.raises(InputError, match=message):
                read_scan(path)


def test_a_file_for_each_gate(tmp_path):
    part(tmp_path / "a", frames() // 3)
    part(tmp_path / "b", frames() - frames() // 3)
    assert_whole(read_scan(tmp_path, gates="sum"))


@given(order=st.permutations(range(8)))
def test_gates_are_summed_on_request(tmp_path_factory, order):
    data = nm_scan(order=[frame % 4 for frame in order])
    data.ImageType[2], data.NumberOfTimeSlots = "GATED TOMO", 2
    data.TimeSlotVector, data.PixelData = [frame // 4 + 1 for frame in order], frames(8)[order].astype("<u2").tobytes()
    path = save(data, tmp_path_factory.mktemp("gated") / "a")
    with pytest.raises(InputError, match="2 gates; give gates='sum'"):
        read_scan(path)
    np.testing.assert_array_equal(read_scan(path, gates="sum").counts, frames(8)[:4] + frames(8)[4:])


def test_projections_numbered_as_slices(tmp_path):
    data = nm_scan((180, 0), 2)
    del data.AngularViewVector
    data.SliceVector = [1, 2, 3, 4]
    scan = read_scan(save(data, tmp_path / "a"))
    np.testing.assert_array_equal(scan.counts, frames())
    assert scan.geometry.angles == ANGLES


def test_a_list_of_interfile_windows(tmp_path):
    files = []
    for number, (low, high) in enumerate(WINDOWS, 1):
        (tmp_path / str(number)).mkdir()
        levels = {"energy window lower level": low, "energy window upper level": high}
        files.append(interfile(tmp_path / str(number), levels, data=(number * frames()).astype("<f4").tobytes()))
    scan = read_scan(files[::-1], scatter="tew", scatter_smoothing=0)
    np.testing.assert_array_equal(scan.counts, frames())
    np.testing.assert_array_equal(scan.background, 2 * (2 + 3) * frames())
    with pytest.raises(InputError, match="empty"):
        read_scan([])


def test_the_patients_folder_lists_its_beds(patient):
    with pytest.raises(InputError, match="2 scans.*bed1.*bed2"):
        read_scan(patient)
