import numpy as np
import pytest

from sirf_hmc.errors import InputError
from sirf_hmc.io import input_files, read_image, read_scan
from tests.io.builders import ANGLES, IMAGE_KEYS, frames, interfile

SECOND_HEAD = "number of projections := 2\nextent of rotation := 180\ndirection of rotation := CW\nstart angle := 0\n"
TWO_HEADS = {"number of detector heads": 2, "!number of projections": 2, "!extent of rotation": 180}
SIMIND = {"originating system": "simind", "!number format": "short float", "start angle": 0, "Radius": None}


def assert_plain(scan):
    np.testing.assert_array_equal(scan.counts, frames())
    assert scan.geometry.angles == ANGLES
    assert scan.geometry.radii == (150,) * 4
    assert (scan.geometry.row_size, scan.geometry.bin_size) == (2.5, 4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_case_spacing_and_line_ending(tmp_path, encoding, newline):
    path = interfile(tmp_path, {"!name of data file": "D:\\Études\\Zoë.s", "Radius": "+1.5e2 ; mm"})
    (tmp_path / "scan.s").rename(tmp_path / "Zoë.s")
    text = path.read_text("utf-8").upper().replace(" := ", "\t:=").replace("MATRIX SIZE ", "MATRIX_SIZE")
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    assert_plain(read_scan(path))
    assert input_files(path) == [path, tmp_path / "Zoë.s"]


@pytest.mark.parametrize(("order", "mark"), [("LITTLEENDIAN", "<"), ("BIGENDIAN", ">"), (None, ">")])
@pytest.mark.parametrize("code", ["u1", "u2", "u4", "i1", "i2", "i4", "i8", "f4", "f8"])
def test_number_formats(tmp_path, order, mark, code):
    name = {"u": "unsigned integer", "i": "signed integer", "f4": "short float", "f8": "long float"}
    values = frames() + (150 if code[0] == "u" else -30)
    changes = {"!number format": name.get(code, name.get(code[0])), "!number of bytes per pixel": code[1]}
    path = interfile(tmp_path, {**changes, "imagedata byte order": order}, data=values.astype(mark + code).tobytes())
    np.testing.assert_array_equal(read_scan(path).counts, values)


@pytest.mark.parametrize(
    ("changes", "data"),
    [
        ({"data offset in bytes": 7}, bytes(7) + frames().astype("<f4").tobytes()),
        ({"data starting block": 1}, bytes(2048) + frames().astype("<f4").tobytes()),
        ({"!number format": "ASCII"}, " ".join(map(str, frames().flat)).encode()),
        ({"image scaling factor[1]": 0.5, "quantification units": 0.5}, (2 * frames()).astype("<f4").tobytes()),
        ({"NUD/rescale slope": 0.5, "NUD/rescale intercept": -1}, (2 * frames() + 2).astype("<f4").tobytes()),
        ({"!name of data file": "/home/other/scan.s"}, None),
        ({"orbit": "Non-circular", "Radius": None, "Radii": "{150, 150, \\\n 150, 150}"}, None),
        ({"number of detector heads": 2, "total number of images": 4}, None),
    ],
    ids=["offset", "block", "ascii", "stir-scale", "medcon-scale", "foreign-path", "continued", "merged-heads"],
)
def test_other_layouts(tmp_path, changes, data):
    assert_plain(read_scan(interfile(tmp_path, changes, data=data)))


@pytest.mark.parametrize(("name", "code"), [("unsigned integer", "<u2"), ("float", "<f4")])
def test_little_endian_data_are_not_read_by_the_big_endian_default(tmp_path, name, code):
    changes = {"imagedata byte order": None, "!number format": name, "!number of bytes per pixel": code[2]}
    with pytest.raises(InputError, match="look little-endian"):
        read_scan(interfile(tmp_path, changes, data=frames().astype(code).tobytes()))


def test_data_in_the_header_file(tmp_path):
    path = interfile(tmp_path, {"!name of data file": "scan.hs", "data offset in bytes": 1024})
    path.write_bytes(path.read_bytes().ljust(1024, b"\0") + frames().astype("<f4").tobytes())
    assert_plain(read_scan(path))


def test_heads_keep_their_own_angles_and_orbits(tmp_path):
    path = interfile(tmp_path, TWO_HEADS, SECOND_HEAD + "orbit := non-circular\nradii := {160, 170}")
    geometry = read_scan(path).geometry
    assert (geometry.angles, geometry.radii) == (ANGLES, (150, 150, 160, 170))
    assert read_scan(path, start_angle=190).geometry.angles == (190, 100, 10, 280)


def test_a_second_head_needs_its_own_start_angle(tmp_path):
    path = interfile(tmp_path, TWO_HEADS)
    with pytest.raises(InputError, match="start_angle=.*each of the 2 heads"):
        read_scan(path)
    assert_plain(read_scan(path, start_angle=(180, 0)))


def test_windows_and_heads(tmp_path):
    levels = "energy window lower level[{0}] := {1}\nenergy window upper level[{0}] := {2}\n"
    extra = SECOND_HEAD + "radius := 150\n" + levels.format(1, 112, 126) + levels.format(2, 126, 154)
    path = interfile(tmp_path, {**TWO_HEADS, "number of energy windows": 2}, extra, frames(8).astype("<f4").tobytes())
    scan = read_scan(path, scatter="dew", scatter_smoothing=0)
    np.testing.assert_array_equal(scan.counts, frames(8)[4:])
    np.testing.assert_allclose(scan.background, 0.5 * 28 / 14 * frames(8)[:4])
    assert (scan.geometry.angles, scan.window.energy) == (ANGLES, 140)


@pytest.mark.parametrize(
    ("key", "option", "value"),
    [
        ("Radius", "radius", 150),
        ("start angle", "start_angle", 180),
        ("!direction of rotation", "direction", "cw"),
        ("!extent of rotation", "extent", 360),
        ("scaling factor (mm/pixel) [2]", "pixel_size", (2.5, 4)),
    ],
)
def test_missing_geometry_is_asked_for_and_options_replace_it(tmp_path, key, option, value):
    with pytest.raises(InputError, match=option + "="):
        read_scan(interfile(tmp_path, {key: None}))
    for stated in (None, "77", "rubbish"):
        assert_plain(read_scan(interfile(tmp_path, {key: stated}), **{option: value}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"!number of projections": 5}, "240 bytes.*300"),
        ({"!number of projections": 2}, "240 bytes.*120"),
        ({"!matrix size [1]": 10**9}, "past the limit"),
        ({"!matrix size [1]": 0}, "empty"),
        ({"!type of data": "Static"}, "planar"),
        ({"!type of data": "GSPECT"}, "gated"),
        ({"process status": "Reconstructed"}, "already reconstructed"),
        ({"PET data type": "Emission"}, "PET"),
        ({"Radius": "150,5"}, "line 16.*point for decimals"),
        ({"matrix size[1]": 6}, "different values"),
        ({"total number of images": 9}, "total number of images"),
        ({"!name of data file": "gone.s"}, "gone.s"),
        ({"\x1b[1mpatient rotation": "prone"}, "line 17.*control characters"),
        ({"data compression": "huffman"}, "compression"),
        ({"orbit": "non-circular"}, "radius="),
        ({"orbit": "non-circular", "Radii": "{150, 160}"}, "2 radii for 4 views"),
        ({"patient rotation": "left"}, "supine or prone"),
    ],
)
def test_refusals(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_scan(interfile(tmp_path, changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"program version": "V7.0.1", ";# Radius": 15},
        {"program version": "V8.0", "Radius": 150},
        {"orbit": "noncircular", ";# Non-Uniform Orbit File": "scan.cor"},
    ],
)
def test_simind(tmp_path, changes):
    (tmp_path / "scan.cor").write_text("  15.000   64\n" * 4)
    levels = {";energy window lower level": 126, ";energy window upper level": 154}
    path = interfile(tmp_path, {**SIMIND, **levels, **changes})
    scan = read_scan(path)
    assert_plain(scan)
    assert scan.window.energy == 140
    assert "SIMIND" in scan.notes[0]
    assert (tmp_path / "scan.cor" in input_files(path)) == ("orbit" in changes)


def test_simind_radius_of_unknown_unit_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match="radius="):
        read_scan(interfile(tmp_path, {**SIMIND, ";# Radius": 15}))


def test_patient_position_is_carried_by_the_grid(tmp_path):
    path = interfile(tmp_path, {"patient orientation": "feet_in", "patient rotation": "prone"})
    assert_plain(read_scan(path))
    assert read_scan(path).geometry.grid.axes == ((0, 0, 1), (0, -1, 0), (1, 0, 0))
    assert read_scan(path, position="hfp").geometry.position == "HFP"


def test_image_with_slice_keys(tmp_path):
    changes = {"!matrix size [3]": None, "scaling factor (mm/pixel) [3]": None, "scaling factor (mm/pixel) [2]": 4}
    extra = "number of slices := 4\nslice thickness (pixels) := 1\ncenter-center slice separation (pixels) := 2"
    image = read_image(interfile(tmp_path, changes, extra, keys=IMAGE_KEYS))
    np.testing.assert_array_equal(image.data, frames())
    assert image.grid.spacing == (8, 4, 4)
    with pytest.raises(InputError, match="slice spacing"):
        read_image(interfile(tmp_path, changes, "number of slices := 4", keys=IMAGE_KEYS))


@pytest.mark.parametrize(
    ("offsets", "centre"), [((-8, -2.5, 0), (0, 0, 0)), ((-8, -2.5, -4.5), (0, 0, 0)), ((0, -2.5, 6), (8, 0, -6))]
)
def test_first_pixel_offsets(tmp_path, offsets, centre):
    changes = {f"first pixel offset (mm) [{axis}]": value for axis, value in enumerate(offsets, 1)}
    assert read_image(interfile(tmp_path, changes, keys=IMAGE_KEYS)).grid.centre == centre


@pytest.mark.parametrize("changes", [{"slice orientation": "Coronal"}, {"matrix axis label [1]": "z"}])
def test_other_slice_orders_are_refused(tmp_path, changes):
    with pytest.raises(InputError, match="transverse|axis orders"):
        read_image(interfile(tmp_path, changes, keys=IMAGE_KEYS))


@pytest.mark.parametrize(("name", "encoding"), [("скан", "cp1251"), ("データ", "cp932"), ("řez 1", "cp1250")])
def test_a_data_file_named_in_a_code_page_is_told_from_its_neighbours(tmp_path, name, encoding):
    path = interfile(tmp_path, {"!name of data file": f"{name}.s"})
    (tmp_path / "scan.s").rename(tmp_path / f"{name}.s")
    (tmp_path / "карта.s").write_bytes(b"")
    (tmp_path / f"{name}.hs").write_bytes(path.read_text("utf-8").encode(encoding))
    assert_plain(read_scan(tmp_path / f"{name}.hs"))
