import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sirf_hmc import Box, Image, ImageGrid, InputError, Labels, Margin, Sphere, write_image
from sirf_hmc.analysis.regions import as_regions, as_voxels
from sirf_hmc.geometry import POSITIONS
from sirf_hmc.workflow.questions import asked_regions

SHAPE = (5, 7, 9)
GRID = ImageGrid(SHAPE, (3.0, 2.0, 2.0))
Z, Y, X = np.indices(SHAPE).reshape(3, -1)
PLACES = np.c_[2 * (X - 4), 2 * (Y - 3), -3 * (Z - 2)]  # left, posterior, superior
LABELS = np.zeros(SHAPE, np.float32)
LABELS[0, 0, 0], LABELS[2, 3, 3:5], LABELS[4, 6, 8] = 2, 5, 7
near = st.tuples(*[st.integers(-4, 4)] * 3)


@given(near, st.integers(3, 12))
def test_a_sphere_holds_the_centres_within_its_radius(centre, radius):
    wanted = np.flatnonzero(((PLACES - centre) ** 2).sum(axis=1) <= radius**2)
    assert as_voxels(Sphere(centre, radius), SHAPE, GRID).tolist() == wanted.tolist()


@given(near, st.tuples(*[st.integers(3, 12)] * 3))
def test_a_box_takes_its_full_size(centre, size):
    wanted = np.flatnonzero((2 * abs(PLACES - centre) <= size).all(axis=1))
    assert as_voxels(Box(centre, size), SHAPE, GRID).tolist() == wanted.tolist()


@given(st.sets(st.integers(0, X.size - 1), min_size=1, max_size=6), st.integers(2, 9))
def test_a_margin_adds_the_voxels_within_reach(voxels, mm):
    mask = np.isin(np.arange(X.size), list(voxels))
    wanted = (((PLACES[:, None] - PLACES[mask]) ** 2).sum(axis=2) <= mm**2).any(axis=1)
    found = as_regions(Margin({"a": mask.reshape(SHAPE)}, mm), SHAPE, GRID)
    assert found["a"].tolist() == np.flatnonzero(wanted).tolist()


@pytest.mark.parametrize(("position", "index"), [("HFS", (1, 1, 7)), ("FFP", (3, 5, 7)), ("HFP", (1, 5, 1))])
def test_left_front_and_head_follow_the_patient(position, index):
    grid = ImageGrid(SHAPE, GRID.spacing, (100, 200, 300), POSITIONS[position])
    assert as_voxels(Sphere((106, 196, 303), 1), SHAPE, grid).tolist() == [np.ravel_multi_index(index, SHAPE)]


def test_a_shape_that_runs_off_the_image_is_reported(caplog):
    as_regions({"in": Sphere((0, 0, 0), 4), "edge": Sphere((8, 0, 0), 4)}, SHAPE, GRID)
    assert [record.getMessage() for record in caplog.records] == [
        'region "edge" runs off the image; only the part inside is used'
    ]


def test_names_keep_their_labels_when_resampling_loses_one():
    inner = ImageGrid((3, 5, 7), GRID.spacing, (2, 2, -3))  # leaves out label 2
    found = as_regions(Labels(Image(LABELS, GRID), ["two", "five", "seven"]), inner.shape, inner)
    assert {name: voxels.size for name, voxels in found.items()} == {"five": 2, "seven": 1}


@pytest.mark.parametrize(
    ("names", "wanted"), [(["a", "=1+1", "c"], ["a", "=1+1", "c"]), (["5=x=y"], ["2", "x=y", "7"])]
)
def test_specs_give_named_masks(tmp_path, names, wanted):
    write_image(tmp_path / "labels.hv", Image(LABELS, GRID))
    specs = {"names": names, "sphere": [["s", 0, 0, 0, 1]], "margin": 2}
    masks = asked_regions(tmp_path / "labels.hv", specs, SHAPE, GRID, "")
    assert list(masks) == [*wanted, "s"]
    assert [mask.voxels.size for mask in masks.values()] == [3, 8, 3, 5]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"a": Sphere((90, 0, 0), 5)}, "holds no voxel"),
        (lambda: Sphere((0, 0, 0), -1), "positive number"),
        (lambda: Sphere((0, np.nan, 0), 1), "three numbers"),
        (lambda: Box((0, 0, 0), (1, 1)), "three positive"),
        (lambda: LABELS / 2, "whole numbers"),
        (lambda: -LABELS, "whole numbers"),
        (lambda: 0 * LABELS, "empty"),
        (lambda: {"a": 0 * LABELS}, "no voxels"),
        (lambda: {"a\nb": LABELS}, "one line"),
        (lambda: Labels(LABELS, ["a"]), "1 names for the 3 labels"),
        (lambda: Labels(LABELS, {3: "a"}), "holds only 2, 5, 7"),
        (lambda: Labels(LABELS, {2: "5"}), "two regions are named"),
        (lambda: Margin(LABELS, -1), "0 mm or more"),
        (lambda: Margin(LABELS, 1), "adds no voxel"),
    ],
)
def test_bad_regions_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        as_regions(make(), SHAPE, GRID)


def test_millimetres_need_a_grid():
    with pytest.raises(InputError, match="no grid"):
        as_regions(Sphere((0, 0, 0), 5), SHAPE, None)
