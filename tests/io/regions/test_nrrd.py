import bz2
import gzip

import numpy as np
import pytest

from sirf_hmc.errors import InputError
from sirf_hmc.io import input_files, read_image, read_regions
from tests.io.regions.builders import GRID, LIVER, NODE, nrrd_file

LABELS = np.where(NODE, 5, 2 * LIVER)


def segments(*rows):
    keys = ("Name", "Layer", "LabelValue")
    return {f"Segment{n}_{key}": value for n, row in enumerate(rows) for key, value in zip(keys, row, strict=False)}


@pytest.mark.parametrize("detached", [{}, {"data file": r"C:\export\a.raw"}])
@pytest.mark.parametrize("pack", [None, gzip, bz2])
@pytest.mark.parametrize("space", ["left-posterior-superior", "right-anterior-superior"])
def test_images_and_plain_labels(tmp_path, space, pack, detached):
    path = nrrd_file(tmp_path / "a.nhdr", LABELS, detached, space=space, pack=pack)
    image = read_image(path)
    assert image.grid.matches(GRID)
    np.testing.assert_array_equal(image.data, LABELS)
    assert {s.name: s.mask_on(GRID).sum() for s in read_regions(path)} == {"2": (LABELS == 2).sum(), "5": NODE.sum()}
    assert input_files(path) == [path, tmp_path / "a.raw"][: 1 + len(detached)]


def test_a_ct_is_recognised(tmp_path):
    assert read_image(nrrd_file(tmp_path / "ct.nrrd", np.where(LIVER, 40, -1000))).unit == "HU"


@pytest.mark.parametrize("rows", [[("Lèvre 肝", 1, 7), ("node", 0, 7)], [("node",), ("Lèvre 肝",)]], ids=["new", "old"])
def test_slicer_layers(tmp_path, rows):
    path = nrrd_file(tmp_path / "a.seg.nrrd", 7 * np.stack([NODE, LIVER], -1), segments(*rows), layers=True)
    found = {structure.name: structure.mask_on(GRID) for structure in read_regions(path)}
    np.testing.assert_equal(found, {"Lèvre 肝": LIVER, "node": NODE})


def test_a_name_in_a_windows_code_page_stays_text(tmp_path):
    path = nrrd_file(tmp_path / "a.seg.nrrd", NODE.astype(int), segments(("Lèvre", 0, 1)))
    path.write_bytes(path.read_bytes().replace("Lèvre".encode(), "Lèvre".encode("cp1252")))
    assert [structure.name for structure in read_regions(path)] == ["Lèvre"]


def test_slicer_keeps_empty_and_unnamed_labels(tmp_path):
    path = nrrd_file(tmp_path / "a.seg.nrrd", LABELS, segments(("node", 0, 5), ("to do", 0, 9)))
    found = {structure.name: structure.mask_on(GRID) for structure in read_regions(path)}
    np.testing.assert_equal(found, {"node": NODE, "to do": LABELS == 9, "2": LABELS == 2})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"space": None}, "left and right are unknown"),
        ({"space origin": None}, "no space origin"),
        ({"sizes": "18 14 11"}, "damaged or cut short"),
        ({"sizes": "9000 9000 9000"}, "past the limit"),
        ({"type": "colour"}, "damaged"),
        ({"data file": "gone.raw"}, "gone.raw, is not beside it"),
        (segments(("a", 3, 1)), "in layer 3"),
        (segments(("a", 0, "x")), "not a whole number"),
    ],
)
def test_doubtful_files_are_refused(tmp_path, fields, message):
    with pytest.raises(InputError, match=message):
        read_regions(nrrd_file(tmp_path / "a.nrrd", LABELS, fields, pack=gzip))


def test_unpacking_stops_at_the_stated_size(tmp_path):
    with pytest.raises(InputError, match="far more data"):
        read_image(nrrd_file(tmp_path / "a.nrrd", np.zeros((200, 100, 100)), {"sizes": "2 2 2"}, pack=gzip))
