import shutil
import subprocess

import numpy as np
import pytest

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import POSITIONS, Image, ImageGrid, Scan, ScanGeometry
from sirf_hmc.io import read_image, read_scan, write_image, write_scan
from tests.io.builders import frames, interfile, nm_scan, save

needs_medcon = pytest.mark.skipif(not shutil.which("medcon"), reason="XMedCon's medcon is not installed")
SCANS = [
    ScanGeometry.circular(6, 3, 5, 4, 150, 225),
    ScanGeometry.circular(6, 3, 5, 4, 150, 30, 180, "CCW"),
    ScanGeometry((10, 20, 30, 100, 110, 120), (150,) * 3 + (170,) * 3, 3, 5, 2.5, 4),
    ScanGeometry((10, 20, 30, 40, 200, 190), (150,), 3, 5, 4, 4, position="FFP"),
]


def medcon(path, form="intf"):
    command = ["medcon", "-f", path.name, "-c", form, "-n", "-o", "converted"]
    run = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, errors="replace")
    assert (run.returncode, run.stderr) == (0, "")
    return path.with_name("converted.h33" if form == "intf" else "converted.dcm")


@pytest.mark.parametrize(
    ("keys", "clockwise", "counter", "note"),
    [
        ({}, 30, 30, "names no program"),
        ({"originating system": "a camera"}, 30, 30, "names no program"),
        ({"!imaging modality": "NM", "originating system": "a camera"}, 30, 30, None),
        ({"!version of keys": "STIR4.0"}, 30, 30, None),
        ({"originating system": "simind"}, 30, 30, "names no program"),  # As converted for STIR.
        ({"conversion program": "(X)MedCon", "originating system": "simind"}, 150, 150, "XMedCon"),
        ({"data description": "GATE simulation"}, 150, 210, "GATE"),
        ({"originating system": "simind", "!number format": "short float"}, 150, 210, "SIMIND"),
        ({"conversion program": "export 2.1"}, 150, 210, "Interfile 3.3"),
    ],
)
def test_the_start_angle_follows_the_program(tmp_path, keys, clockwise, counter, note):
    for direction, start, step in (("CW", clockwise, -90), ("CCW", counter, 90)):
        path = interfile(tmp_path, {**keys, "start angle": 30, "!direction of rotation": direction})
        scan = read_scan(path)
        assert scan.geometry.angles[:2] == (start, (start + step) % 360)
        assert note in scan.notes[0] if note else not scan.notes
        given = read_scan(path, start_angle=7)
        assert (given.geometry.angles[0], given.notes) == (7, ())


@pytest.mark.parametrize(("direction", "sign"), [("CW", 1), ("CCW", -1)])
def test_gates_heads_stay_in_place_whichever_way_they_turn(tmp_path, direction, sign):
    keys = {"data description": "GATE simulation", "number of detector heads": 4, "!number of projections": 1}
    keys |= {"start angle": 0, "!direction of rotation": direction, "!extent of rotation": 90}
    scan = read_scan(interfile(tmp_path, keys, "".join(f"start angle := {sign * 90 * n}\n" for n in (1, 2, 3))))
    assert (scan.geometry.angles, scan.heads) == ((180, 90, 0, 270), (0, 1, 2, 3))


@pytest.mark.parametrize("outer", ["Gated", "SPECT"])
def test_gated_studies(tmp_path, outer):
    keys = {"!type of data": "GSPECT", "!number of images in time window": 2, "!total number of images": 8}
    gates = np.stack([frames() // 3, frames() - frames() // 3], axis=int(outer == "SPECT")).astype("<f4").tobytes()
    path = interfile(tmp_path, keys, f"!gated SPECT nesting outer level := {outer}", gates)
    np.testing.assert_array_equal(read_scan(path, gates="sum").counts, frames())
    with pytest.raises(InputError, match="gates='sum'"):
        read_scan(path)
    with pytest.raises(InputError, match="nesting"):
        read_scan(interfile(tmp_path, keys, data=gates), gates="sum")


@pytest.mark.parametrize("through_medcon", [False, pytest.param(True, marks=needs_medcon)])
@pytest.mark.parametrize("geometry", SCANS)
def test_our_scans_read_back(tmp_path, geometry, through_medcon):
    path = tmp_path / "a.h33"
    write_scan(path, Scan(frames(6) / 4, geometry))
    found = read_scan(medcon(path), radius=geometry.radii) if through_medcon else read_scan(path)
    np.testing.assert_array_equal(found.counts, frames(6) / 4)
    assert found.geometry == geometry


@needs_medcon
@pytest.mark.parametrize("geometry", SCANS[:2])
def test_medcon_gives_our_scans_to_dicom_unchanged(tmp_path, geometry):
    write_scan(tmp_path / "a.h33", Scan(frames(6), geometry))
    found = read_scan(medcon(tmp_path / "a.h33", "dicom"))
    assert found.geometry == geometry
    np.testing.assert_allclose(found.counts, frames(6), atol=0.01)


@needs_medcon
@pytest.mark.parametrize("position", list(POSITIONS))
def test_medcon_opens_our_images(tmp_path, position):
    image = Image(frames() / 4 - 1, ImageGrid((4, 3, 5), (6, 4, 4), axes=POSITIONS[position]))
    write_image(tmp_path / "a.h33", image, description="mean")
    found = read_image(medcon(tmp_path / "a.h33"))
    np.testing.assert_array_equal(found.data, image.data)
    assert found.grid.matches(image.grid)


@needs_medcon
@pytest.mark.parametrize("direction", ["CW", "CC"])
@pytest.mark.parametrize("position", ["HFS", "FFS"])
def test_medcon_turns_dicom_into_the_same_scan(tmp_path, direction, position):
    data = nm_scan((225,), direction=direction)
    data.PatientPosition, data.RotationInformationSequence[0].ScanArc = position, 360
    data.NumberOfRotations, data.FrameIncrementPointer = 1, [0x540010, 0x540020, 0x540050, 0x540090]
    path = save(data, tmp_path / "a.dcm")
    found = read_scan(medcon(path), radius=150)
    np.testing.assert_array_equal(found.counts, frames())
    assert found.geometry == read_scan(path, centre=(0, 0, 0)).geometry


def test_real_simind_headers(real_files, tmp_path):
    """The study has headers for three windows of I-123, but not their data."""
    files = []
    for level, name in enumerate(("low", "main", "up"), 1):
        files.append(shutil.copy(real_files / f"simind_study/symbia_dir/prj-data/me_{name}.h00", tmp_path))
        with (tmp_path / f"me_{name}.a00").open("wb") as stream:
            stream.write(np.float32(level).tobytes())
            stream.truncate(120 * 128 * 128 * 4)
    scan = read_scan(files, scatter="tew", scatter_smoothing=0)
    assert (scan.geometry.angles[:2], scan.geometry.radii[0], scan.geometry.bin_size) == ((180, 183), 150, 4)
    assert (scan.window.energy, scan.counts[0, 0, 0]) == (159, 2)
    assert scan.background[0, 0, 0] == pytest.approx((1 + 3) / 2, rel=0.01)
    with pytest.raises(InputError, match="planar"):
        read_scan(real_files / "simind_study/symbia_dir/prj-data/lehr_calib_tot_w1.h00")
