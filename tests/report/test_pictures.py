"""The crop, the map, the smoothing and the MIP, on planted draws: in the figures, and in the browser."""

import re

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sirf_hmc as hmc
from sirf_hmc.cli import main
from sirf_hmc.report import figures
from sirf_hmc.report.body import active_in, barely_seen
from sirf_hmc.report.planes import Display
from tests.analysis import problems
from tests.report.reading import read, sections_of, viewer_of

SHAPE = (12, 40, 40)  # of 5 mm voxels
BODY = np.s_[:, 14:26, 10:30]
BONE = np.s_[:, 22:25, 12:15]
LESION = (6, 17, 25)


def activity():
    image = np.full(SHAPE, 0.01)
    image[BODY] = 1
    image[LESION] = 500
    return image


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """With a map, and without. The support is the whole image, which is mostly air."""
    mu = np.zeros(SHAPE)
    mu[BODY] = 0.15
    mu[BONE] = 0.25
    mu[:, 33, 4:36] = 0.15  # the couch
    made = {}
    for name, attenuation in (("map", mu), ("bare", None)):
        operator = hmc.SPECTProjector(hmc.ScanGeometry.circular(6, 12, 40, 5.0, 200.0), attenuation)
        counts = np.random.default_rng(0).poisson(np.asarray(operator.forward(operator.tensor(activity()))).clip(0))
        folder = tmp_path_factory.mktemp(name)
        made[name] = problems.quietly(
            operator, counts, support="all", chains=1, warmup=0, draws=2, steps=1, output=folder
        )
    return made


def planted(run, folder, image):
    return problems.copied(run, folder / "run", np.array([[0.9 * image, 1.1 * image]]))


def corners(display):
    return tuple(
        tuple(map(int, np.unravel_index(index, SHAPE))) for index in (display.index.min(), display.index.max())
    )


@pytest.fixture(scope="module")
def scan(runs, tmp_path_factory):
    return planted(runs["map"], tmp_path_factory.mktemp("planted"), activity())


def test_the_crop_follows_the_body_and_not_the_couch_or_a_speck(runs, tmp_path):
    image = activity()
    image[5, 3, 20] = 8
    assert corners(Display(planted(runs["map"], tmp_path, image), {})) == ((0, 11, 7), (11, 28, 32))


def test_a_cold_body_is_not_cropped_away(runs, tmp_path):
    image = activity()
    image[:, :, :22] = 0.01
    assert corners(Display(planted(runs["map"], tmp_path, image), {}))[0][2] == 8


@pytest.mark.parametrize("kind", ["map", "bare"])
def test_the_crop_keeps_a_syringe_in_air_and_every_region(runs, tmp_path, kind):
    image = activity()
    image[6, 6, 20] = 100
    ensemble = planted(runs[kind], tmp_path, image)
    region = np.array([np.ravel_multi_index((6, 20, 37), SHAPE)])
    low, high = corners(Display(ensemble, {"air": region}))
    assert 0 < low[1] < 6
    assert 25 < high[1] < 30
    assert high[2] == 39


def test_many_equal_specks_are_all_activity():
    image = np.zeros((1, 60, 60))
    image[0, ::3, ::3] = 1
    np.testing.assert_array_equal(active_in(image, np.ones(image.shape, bool), None), image > 0)


@given(st.integers(0, 4), st.integers(0, 4), st.floats(0.001, 0.4))
def test_only_dim_slices_at_the_ends_are_barely_seen(first, last, level):
    profile = np.array([level] * first + [1, 0.9, 1, 1, 1, 0.3, 1, 1, 1, 0.8, 1, 1] + [level] * last)
    found = barely_seen(profile[:, None, None] * np.linspace(1, 3, 6).reshape(2, 3))
    assert found.tolist() == [True] * first + [False] * 12 + [True] * last


def test_smoothing_has_the_stated_width_and_leaves_a_flat_image_flat(scan):
    display = Display(scan, {})
    np.testing.assert_allclose(display.smooth(np.ones(SHAPE), 20), 1)
    point = np.zeros(SHAPE)
    point[6, 20, 20] = 1
    smooth = display.smooth(point, 20).ravel()
    at = smooth.argmax()
    assert smooth[[at - 2, at + 2]] / smooth[at] == pytest.approx([0.5, 0.5], abs=0.005)  # 10 mm to either side


def test_the_figure_has_the_map_the_mips_and_the_outlines(scan):
    display = Display(scan, {"lesion": np.array([np.ravel_multi_index(LESION, SHAPE)])})
    panels = {axes.get_title(): axes for axes in figures.images(scan, display=display, fwhm=0).axes}
    shown = display.show(activity())
    np.testing.assert_allclose(panels["MIP, coronal"].images[0].get_array(), shown.max(axis=1), rtol=1e-5)
    mean, grey = (image.get_array() for image in panels["Mean, transaxial"].images)
    np.testing.assert_allclose(mean, shown[6], rtol=1e-5)
    assert set(display.index[6][grey == 255]) == set(np.arange(np.prod(SHAPE)).reshape(SHAPE)[BONE][6].ravel())
    assert len(panels["Mean, transaxial"].collections) == 1
    skin, _ = panels["Sd, transaxial"].collections
    assert np.ptp(skin.get_paths()[0].vertices, axis=0) == pytest.approx([20, 12], abs=0.2)

    smoothed = figures.images(scan, display=display).axes
    assert "10 mm FWHM, for display only" in smoothed[0].get_title()
    assert smoothed[0].images[0].get_array().max() < 100
    np.testing.assert_array_equal(smoothed[6].images[0].get_array(), panels["Sd, transaxial"].images[0].get_array())


@pytest.mark.parametrize("wrong", [{"fwhm": -1}, {"fwhm": np.nan}, {"fusion": 2}])
def test_bad_display_settings_are_refused(scan, wrong):
    with pytest.raises(hmc.InputError, match=f"{next(iter(wrong))}="):
        figures.images(scan, **wrong)


def test_the_viewer_smooths_fuses_and_projects(scan, tmp_path, browse):
    page = browse(hmc.write_report(scan, tmp_path / "page.html"))
    display = Display(scan, {})
    depth, rows, columns = display.index.shape
    readout = page.locator("#viewer output")
    lesion = readout.text_content()
    raw, sd, smoothed = map(
        float, re.search(r"about (.*) ± (.*) in this voxel, shown smoothed as (.*)", lesion).groups()
    )
    assert (raw, sd) == (500, 71)
    assert smoothed == pytest.approx(display.smooth(activity(), 10).max(), abs=0.7)
    assert "for display only" in page.locator("#viewer").text_content()

    def colour(name, down, across):
        script = "(c, [y, x]) => [...c.getContext('2d').getImageData(c.width * x, c.height * y, 1, 1).data].slice(0, 3)"
        return page.get_by_label(name).evaluate(script, [down, across])

    def place(voxel):
        return np.argwhere(display.index == np.ravel_multi_index(voxel, SHAPE))[0] + 0.5

    _, y, x = place((6, 23, 13))
    page.get_by_label("Fusion").fill("0")
    assert colour("Mean, Transaxial", y / rows, x / columns) == [255] * 3
    page.get_by_label("Fusion").fill("1")
    assert sum(colour("Mean, Transaxial", y / rows, x / columns)) < 40

    # Away from the lesion's slice, the MIP still shows it, and leads back to it.
    z, _, x = place(LESION)
    page.get_by_label("Coronal", exact=True).fill("14")
    assert readout.text_content() != lesion
    assert (
        sum(colour("MIP, Coronal", z / depth, x / columns)) > 500 > sum(colour("Mean, Coronal", z / depth, x / columns))
    )
    size = page.get_by_label("MIP, Coronal").bounding_box()
    page.get_by_label("MIP, Coronal").click(
        position={"x": size["width"] * x / columns, "y": size["height"] * z / depth}
    )
    assert readout.text_content() == lesion

    # Seen from behind, the lesion changes sides.
    brightest = """c => {
        const pixels = c.getContext('2d').getImageData(0, c.height * 6.5 / 12, c.width, 1).data;
        const row = pixels.filter((_, i) => i % 4 == 1);
        return row.indexOf(Math.max(...row)) / c.width;
    }"""
    sides = []
    for angle in ("0", "180"):
        page.get_by_label("Turn", exact=True).fill(angle)
        sides.append(page.get_by_label("MIP, turning").evaluate(brightest))
    assert sides[0] > 0.6 > 0.4 > sides[1]


def briefly(folder, scan, *options):
    brief = ["--chains", 1, "--warmup", 0, "--draws", 2, "--steps", 1, 1, "--workers", 1, "--quiet"]
    main([str(word) for word in ("sample", scan, *options, *brief, "-o", folder)])
    return folder / "report.html"


@pytest.mark.shared
def test_a_clinic_s_scan_is_shown_over_its_ct(shared, tmp_path):
    path = briefly(tmp_path / "run", shared / "clinic/scan.dcm", "--mu", shared / "clinic/ct", "--support", "all")
    viewer = viewer_of(path)
    body = np.argwhere(hmc.read_image(shared / "spectub/mu.hv").data > 0.08)
    spare = viewer["shape"] - (np.ptp(body, axis=0) + 1)
    assert viewer["anatomy"]
    assert 0 <= spare.min() <= spare.max() <= 10


def test_a_real_patient_is_cropped_and_not_named(patient, tmp_path):
    scan = patient / "NM/bed2_projections.dcm"
    options = ["--mu", patient / "CT", "--window", 2, "--scatter", "tew", "--bin", 2, "--centre", 0.3, -6.9, -177]
    path = briefly(tmp_path / "run", scan, *options)
    viewer = viewer_of(path)
    assert 220 < viewer["shape"][1] * viewer["spacing"][1] < 400  # front to back, of a field of 566 mm
    parts = sections_of(read(path)[0])
    assert [name for name, text in parts.items() if "energy window 2" in text] == ["files"]
    header = pydicom.dcmread(scan, stop_before_pixels=True)
    words = re.sub(r"[A-Za-z0-9+/]{80,}", "", "".join(parts.values()))  # Base64 holds any short text by chance.
    assert not any(str(value) in words for value in (header.PatientName, header.PatientID) if value)
