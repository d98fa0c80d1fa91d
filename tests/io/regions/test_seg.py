import highdicom
import numpy as np
import pydicom
import pytest
from pydicom.sr.codedict import codes
from pydicom.uid import ExplicitVRLittleEndian, RLELossless, generate_uid
from scipy.spatial.transform import Rotation

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import ImageGrid
from sirf_hmc.io import read_regions
from sirf_hmc.io.regions.readers import seg as reader
from tests.io.builders import FRAME, ct_series, save
from tests.io.regions.builders import GRID, LIVER, NODE, block, seg

APART = block((0, 2), (1, 4), (1, 4)) | block((7, 9), (5, 9), (11, 14))


def read(tmp_path, *arguments, **options):
    return read_regions(save(seg(*arguments, **options), tmp_path / "seg"))


def check(structures, wanted, grid=GRID):
    for structure, values in zip(structures, wanted, strict=True):
        np.testing.assert_array_equal(structure.mask_on(grid), values >= 0.5)
        np.testing.assert_allclose(structure.fractions_on(grid), values, atol=0.005)


@pytest.mark.parametrize("measures", [("SpacingBetweenSlices",), ("SliceThickness",), ()])
def test_overlaps_and_missing_frames(tmp_path, measures):
    """A frame is 252 bits, so every other one starts in the middle of a byte."""
    found = read(tmp_path, [("liver", LIVER), ("node", NODE), ("apart", APART)], measures=measures)
    assert [(s.name, s.frame) for s in found] == [("liver", FRAME), ("node", FRAME), ("apart", FRAME)]
    check(found, [LIVER, NODE, APART])


def test_segments_of_one_name_in_adjoining_slices_stay_apart(tmp_path):
    upper, lower = block((1, 4), (3, 8), (2, 9)), block((4, 7), (3, 8), (2, 9))
    found = read(tmp_path, [("node", upper), ("node", lower), ("none", 0 * upper > 0)])
    assert [s.name for s in found] == ["node (1)", "node (2)", "none"]
    check(found, [upper, lower, 0 * upper])


def test_two_frames_far_apart_are_not_one_block(tmp_path):
    specks = block((2, 3), (1, 4), (1, 4)) | block((5, 6), (1, 4), (1, 4))
    check(read(tmp_path, [("a", specks)], measures=("SliceThickness",)), [specks])


def test_fractions_and_label_maps(tmp_path):
    soft = 0.7 * LIVER + 0.3 * NODE
    check(read(tmp_path, [("a", soft)], kind="FRACTIONAL"), [soft])
    check(read(tmp_path, [("a", LIVER), ("b", APART)], kind="LABELMAP"), [LIVER, APART])


@pytest.mark.parametrize(
    "axes",
    [
        Rotation.from_euler("xyz", (20, 35, 70), degrees=True).as_matrix(),
        [(0, 0, -1), (0, np.cos(0.3), np.sin(0.3)), (1, 0, 0)],
    ],
    ids=["oblique", "tilted gantry"],
)
def test_slanted_frames(tmp_path, axes):
    grid = ImageGrid(GRID.shape, (3, 2, 2.5), GRID.centre, axes)
    check(read(tmp_path, [("a", LIVER), ("b", APART)], grid), [LIVER, APART], grid)


def test_uneven_frames(tmp_path):
    heights = (1.75, 2.25, 2.75, 3.25, 4.15, 5.05)
    (found,) = read(tmp_path, [("a", block((0, 6), (3, 8), (2, 9)))], measures=(), heights=heights)
    np.testing.assert_allclose(found.fractions_on(GRID), LIVER, atol=0.04)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("library", ["_by_highdicom", "_by_frames"])
@pytest.mark.parametrize(
    ("kind", "syntax"),
    [("BINARY", ExplicitVRLittleEndian), ("FRACTIONAL", RLELossless), ("LABELMAP", ExplicitVRLittleEndian)],
)
def test_files_that_highdicom_wrote_read_alike_both_ways(tmp_path, monkeypatch, kind, syntax, library):
    grid = ImageGrid(GRID.shape, (4, 2, 2), (2, -2, 12))
    sources = [pydicom.dcmread(p) for p in ct_series(tmp_path / "ct", np.zeros(GRID.shape), 30 - 4 * np.arange(10))]
    for source in sources:
        source.SliceThickness = 4
        for key in ("PatientBirthDate", "PatientSex", "AccessionNumber", "StudyID", "StudyDate", "StudyTime"):
            setattr(source, key, None)
    wanted = [LIVER * (0.8 if kind == "FRACTIONAL" else 1), APART]
    segments = [
        highdicom.seg.SegmentDescription(n, name, codes.SCT.Organ, codes.SCT.Liver, "MANUAL")
        for n, name in enumerate(("liver", "apart"), 1)
    ]
    pixels = np.stack(wanted, axis=-1).astype(float if kind == "FRACTIONAL" else bool)
    identity = (generate_uid(), 1, generate_uid(), 1, "maker", "model", "1", "1")
    written = highdicom.seg.Segmentation(sources, pixels, kind, segments, *identity, transfer_syntax_uid=syntax)
    written.save_as(tmp_path / "ct" / "seg.dcm")
    monkeypatch.setattr(reader, "_by_frames" if library == "_by_highdicom" else "_by_highdicom", lambda *_: {})
    found = read_regions(tmp_path / "ct")
    assert [structure.name for structure in found] == ["liver", "apart"]
    check(found, wanted, grid)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: setattr(d, "PixelData", d.PixelData[:-40]), "bytes of pixel data"),
        (lambda d: delattr(d, "PixelData"), "no pixel data"),
        (lambda d: delattr(d.PerFrameFunctionalGroupsSequence[2], "SegmentIdentificationSequence"), "which segment"),
        (lambda d: delattr(d.PerFrameFunctionalGroupsSequence[2], "PlanePositionSequence"), "cannot be placed"),
        (lambda d: setattr(d.SegmentSequence[1], "SegmentNumber", 1), "one SegmentNumber"),
    ],
)
def test_doubtful_files_are_refused(tmp_path, damage, message):
    data = seg([("a", LIVER), ("b", NODE)])
    damage(data)
    with pytest.raises(InputError, match=message):
        read_regions(save(data, tmp_path / "seg"))
