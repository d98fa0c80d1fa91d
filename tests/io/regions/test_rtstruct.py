import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path as Outline
from scipy.spatial.transform import Rotation

from sirf_hmc.analysis.regions import resolve_regions
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import POSITIONS, ImageGrid
from sirf_hmc.io import describe, read_image, read_regions
from sirf_hmc.io.regions import polygons
from tests.io.builders import FRAME, NAME
from tests.io.regions.builders import GRID, LIVER, NODE, around, at, block, places, rtstruct

SLICES = range(2, 6)
RING = block((2, 6), (2, 12), (2, 12)) & ~block((2, 6), (4, 10), (4, 10))


def check(structure, wanted, grid=GRID):
    np.testing.assert_array_equal(structure.mask_on(grid), wanted)
    np.testing.assert_allclose(structure.fractions_on(grid), wanted, atol=1e-4)


def drawn(tmp_path, blocks, slices=SLICES, **options):
    outlines = [around(k, *one) for k in slices for one in blocks]
    return read_regions(rtstruct(tmp_path / "rt", [("a", outlines)], **options))[0]


def test_names_and_overlaps_are_kept(tmp_path):
    liver, node = [around(k, (3, 8), (2, 9)) for k in SLICES], [around(k, (6, 11), (7, 10)) for k in range(4, 9)]
    path = rtstruct(tmp_path / "rt", [("Leber ü", liver), ("<b>=1\\2", node)])
    first, second = read_regions(path)
    assert (first.name, second.name, first.frame) == ("Leber ü", "<b>=1\\2", FRAME)
    check(first, LIVER)
    check(second, NODE)
    assert describe(path)["structures"] == [first.name, second.name]
    assert NAME not in repr(describe(path))
    assert FRAME not in repr(first)
    with pytest.raises(InputError, match="holds regions, not an image"):
        read_image(path)


@pytest.mark.parametrize("kind", ["CLOSED_PLANAR", "CLOSEDPLANAR_XOR", "INTERPOLATED_PLANAR"])
def test_an_island_in_a_hole(tmp_path, kind):
    found = drawn(tmp_path, [((6, 8), (6, 8)), ((2, 12), (2, 12)), ((4, 10), (4, 10))], kind=kind)
    check(found, RING | block((2, 6), (6, 8), (6, 8)))


def test_a_hole_may_touch_the_outline(tmp_path):
    found = drawn(tmp_path, [((2, 12), (2, 12)), ((2, 6), (4, 10))])
    check(found, block((2, 6), (2, 12), (2, 12)) & ~block((2, 6), (2, 6), (4, 10)))


def test_a_keyhole(tmp_path):
    outer = [(1.5, 1.5), (1.5, 11.5), (11.5, 11.5), (11.5, 1.5), (1.5, 1.5)]
    inner = [(3.5, 3.5), (9.5, 3.5), (9.5, 9.5), (3.5, 9.5), (3.5, 3.5)]  # The channel crosses voxel centres.
    check(read_regions(rtstruct(tmp_path / "rt", [("a", [at(k, outer + inner) for k in SLICES])]))[0], RING)


@pytest.mark.parametrize(("kind", "combine"), [("CLOSED_PLANAR", np.logical_or), ("CLOSEDPLANAR_XOR", np.logical_xor)])
def test_outlines_that_cross(tmp_path, kind, combine):
    found = drawn(tmp_path, [((2, 8), (2, 8)), ((5, 11), (5, 13))], kind=kind)
    check(found, combine(block((2, 6), (2, 8), (2, 8)), block((2, 6), (5, 11), (5, 13))))


def test_a_repeated_outline_is_no_hole(tmp_path):
    check(drawn(tmp_path, [((3, 8), (2, 9))] * 2), LIVER)


def test_outlines_through_voxel_centres_hold_those_voxels(tmp_path):
    diamond = [at(k, [(3, 7), (6, 10), (9, 7), (6, 4)]) for k in SLICES]
    z, y, x = np.indices(GRID.shape)
    wanted = (abs(y - 6) + abs(x - 7) <= 3) & np.isin(z, SLICES)
    np.testing.assert_array_equal(read_regions(rtstruct(tmp_path / "rt", [("a", diamond)]))[0].mask_on(GRID), wanted)


@pytest.mark.parametrize("position", POSITIONS)
@pytest.mark.parametrize("angles", [(0, 0, 0), (0, 0, 30), (90, 0, 0), (25, -15, 40)])
def test_a_cylinder_in_any_planes(tmp_path, angles, position):
    turn, centre = Rotation.from_euler("xyz", angles, degrees=True).as_matrix(), np.array([13.3, -21.1, 30.7])
    t = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    rings = [np.c_[11 * np.cos(t), 11 * np.sin(t), 0 * t + h] @ turn.T + centre for h in np.arange(-7.5, 8, 1.5)]
    (found,) = read_regions(rtstruct(tmp_path / "rt", [("a", rings)]))
    grid = ImageGrid(GRID.shape, GRID.spacing, GRID.centre, POSITIONS[position])
    x, y, z = np.moveaxis((places(grid) - centre) @ turn, -1, 0)
    depth = np.minimum(11 - np.hypot(x, y), 8.25 - abs(z))
    clear = abs(depth) > 0.02
    np.testing.assert_array_equal(found.mask_on(grid)[clear], depth[clear] > 0)
    fractions = found.fractions_on(grid)
    assert 64 * fractions.sum() == pytest.approx(np.pi * 11**2 * 16.5, rel=0.003)
    np.testing.assert_allclose(np.tensordot(fractions, places(grid), 3) / fractions.sum(), centre, atol=0.05)


def test_empty_slices_between_parts_stay_empty(tmp_path):
    found = drawn(tmp_path, [((3, 8), (2, 9))], slices=(0, 1, 2, 5, 6))
    check(found, block((0, 3), (3, 8), (2, 9)) | block((5, 7), (3, 8), (2, 9)))
    assert "2 parts" in found.notes[0]


def test_a_change_of_spacing_leaves_no_gap(tmp_path):
    found = drawn(tmp_path, [((3, 8), (2, 9))], slices=(1.75, 2.25, 2.75, 3.25, 4.15, 5.05))
    np.testing.assert_allclose(found.fractions_on(GRID), LIVER, atol=0.04)


def test_other_structures_show_where_the_slices_were(tmp_path):
    def stack(slices):
        return [around(k, (3, 8), (2, 9)) for k in slices]

    structures = [("body", stack((0, 1, 2, 4, 5, 6, 7))), ("a", stack((1, 2, 4, 5))), ("one", stack([6]))]
    _, across, lone = read_regions(rtstruct(tmp_path / "rt", structures))
    check(across, block((1, 6), (3, 8), (2, 9)))
    check(lone, block((6, 7), (3, 8), (2, 9)))
    assert not lone.solid.cautions(GRID)


def test_one_plane_alone(tmp_path):
    stated = drawn(tmp_path, [((3, 8), (2, 9))], slices=[4], ContourSlabThickness=1)
    np.testing.assert_allclose(stated.fractions_on(GRID), block((4, 5), (3, 8), (2, 9)) / 4, atol=1e-4)
    unknown = drawn(tmp_path, [((3, 8), (2, 9))], slices=[4])
    check(unknown, block((4, 5), (3, 8), (2, 9)))
    assert "one voxel thick" in unknown.solid.cautions(GRID)[0]


def test_what_has_no_volume_is_left_out_aloud(tmp_path, caplog):
    bent = around(3, (3, 8), (2, 9)) + np.outer([0, 0, 0, 1], (0, 0, 9))
    liver = [around(k, (3, 8), (2, 9)) for k in SLICES]
    path = rtstruct(tmp_path / "rt", [("iso", [at(1, [(1, 1)])]), ("todo", []), ("bent", [bent]), ("liver", liver)])
    assert list(resolve_regions(path, GRID.shape, GRID)) == ["liver"]
    assert [record.getMessage().split()[1] for record in caplog.records] == ["iso", "todo", "bent"]
    with pytest.raises(InputError, match='"iso" has no voxels: it has only points'):
        resolve_regions(path, GRID.shape, GRID, structures=["iso"])
    with pytest.raises(InputError, match="none of its structures has a volume"):
        read_regions(rtstruct(path, [("todo", [])]))


def test_an_outline_of_over_64_kib(tmp_path):
    corners = around(0, (3, 8), (2, 9))
    dense = np.concatenate([np.linspace(a, b, 1501) for a, b in zip(corners, np.roll(corners, -1, 0), strict=True)])
    with pytest.warns(UserWarning, match="64 kByte"):
        path = rtstruct(tmp_path / "rt", [("a", [dense - (0, 0, 4 * k) for k in SLICES])])
    check(read_regions(path)[0], LIVER)


def test_a_file_cut_short_is_refused(tmp_path):
    path = rtstruct(tmp_path / "rt", [(name, [around(k, (3, 8), (2, 9)) for k in SLICES]) for name in "ab"])
    whole = path.read_bytes()
    for size in range(400, len(whole), 7):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError):
            read_regions(path)


@given(st.integers(0, 10**6), st.integers(3, 12))
def test_any_polygon_against_matplotlib(seed, corners):
    rng = np.random.default_rng(seed)
    polygon, points = rng.uniform(-1, 9, (corners, 2)), rng.uniform(0, 8, (4000, 2))
    wanted = Outline(polygon).contains_points(points)
    np.testing.assert_array_equal(polygons.holds([polygon], None, points), wanted)
    assert polygons.coverage([polygon], None, (8, 8)).mean() == pytest.approx(wanted.mean(), abs=0.03)
