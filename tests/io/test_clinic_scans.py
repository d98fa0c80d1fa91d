import numpy as np
import pytest

from sirf_hmc.errors import InputError
from sirf_hmc.io import describe, read_scan

pytestmark = pytest.mark.shared


def in_order(scan, values):
    steps = (180 - np.array(scan.geometry.angles)) % 360 / 11.25
    np.testing.assert_array_equal(np.sort(steps), np.arange(32))
    return values[np.argsort(steps)]


@pytest.fixture(scope="module")
def counts(shared):
    return np.fromfile(shared / "spectub/counts.s", "<f4").reshape(32, 32, 64)


@pytest.mark.parametrize(
    ("name", "options", "heads"),
    [
        ("scan.dcm", {}, 1),
        ("ge_corner.dcm", {}, 1),
        ("ge_corner_second_bed.dcm", {}, 1),
        ("siemens_axis.dcm", {}, 2),
        ("lu177_windows.dcm", {"window": 4}, 1),
        ("window_files", {}, 1),
        ("head_files", {}, 2),
        ("frame_files", {}, 1),
        ("gated.dcm", {"gates": "sum"}, 1),
        ("tomo_with_slice_vector.dcm", {}, 2),
        ("medcon_oblique.h33", {}, 1),
        ("gate_four_heads.hdr", {"radius": 150, "start_angle": 180}, 4),
    ],
)
def test_every_export_holds_the_same_scan(shared, counts, name, options, heads):
    scan = read_scan(shared / "clinic" / name, **options)
    np.testing.assert_array_equal(in_order(scan, scan.counts), counts)
    centre = (0, 0, 0) if name.endswith((".h33", ".hdr")) else (0, -150, 400)
    assert scan.geometry.centre == pytest.approx(centre, abs=1e-3)
    assert (set(scan.geometry.radii), len(set(scan.heads)), scan.measured) == ({150}, heads, None)


def test_dead_rows(shared):
    scan = read_scan(shared / "clinic/dead_rows.dcm")
    assert scan.measured[:, 13:].all()
    assert not scan.measured[:, :13].any()
    assert "rows 0-12" in scan.notes[0]


def test_window_files(shared):
    lower, upper = (read_scan(shared / f"clinic/window_files/SC{n}.dcm").counts for n in (1, 2))
    scan = read_scan(shared / "clinic/window_files", scatter="tew", scatter_smoothing=0)
    np.testing.assert_array_equal(scan.background, 2 * (lower + upper))


def test_lutetium_windows(shared):
    path = shared / "clinic/lu177_windows.dcm"
    assert [window["number"] for window in describe(path)["windows"] if window["photopeak"]] == [1, 4]
    for peak in (1, 4):
        note = read_scan(path, window=peak, scatter="tew").notes[1]
        assert f"window {peak + 1} " in note
        assert f"window {peak + 2} " in note


@pytest.mark.parametrize(("name", "message"), [("frame_files/IM003.dcm", "one view"), ("gated.dcm", "gates='sum'")])
def test_refusals(shared, name, message):
    with pytest.raises(InputError, match=message):
        read_scan(shared / "clinic" / name)
