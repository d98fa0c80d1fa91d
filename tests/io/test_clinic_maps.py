"""Maps and regions from outside: the shared clinic exports, and real files."""

import shutil

import numpy as np
import pydicom
import pytest

from sirf_hmc.analysis.regions import resolve_regions
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import ImageGrid
from sirf_hmc.io import attenuation_map, input_files, read_image, read_regions, read_scan, values_on

SHAPE = (32, 64, 64)


@pytest.fixture(scope="module")
def scan(shared):
    return read_scan(shared / "clinic/scan.dcm")


@pytest.mark.shared
class TestClinic:
    @pytest.fixture(autouse=True)
    def _truth(self, shared, scan):
        self.folder, self.grid, self.frame = shared / "clinic", scan.geometry.grid, scan.reference.frame
        self.mu = np.fromfile(shared / "spectub/mu.v", "<f4").reshape(SHAPE)
        self.labels = np.fromfile(shared / "spectub/regions.v", "<f4").reshape(SHAPE)

    def mapped(self, name, **options):
        return attenuation_map(read_image(self.folder / name), self.grid, 140, **{"frame": self.frame, **options})

    def check_regions(self, given, masks):
        found = resolve_regions(given, SHAPE, self.grid, self.frame)
        assert list(found) == [f"region{n + 1}" for n in range(len(masks))]
        for region, mask in zip(found.values(), masks, strict=True):
            assert region.voxels.tolist() == region.touched.tolist() == np.flatnonzero(mask).tolist()
            assert (region.fractions == 1).all()

    @pytest.mark.parametrize(
        "name",
        [
            "ct",
            "ct_disc",
            "ct_disc/DICOMDIR",
            "ct_hounsfield.nii.gz",
            "mu_ge_pixel_scale.dcm",
            "mu_idle_frame_groups.dcm",
            "simind8_density.hct",
        ],
    )
    def test_maps(self, name):
        found = self.mapped(name)
        np.testing.assert_allclose(found.values, self.mu, atol=0.002)
        assert not found.cautions

    @pytest.mark.parametrize(
        ("name", "hint", "options"),
        [("ct_new_frame", "trust_frame=True", {"frame": ""}), ("mu_times_1000.dcm", "mu_scale=0.001", {"scale": 1e-3})],
    )
    def test_maps_that_need_an_option(self, name, hint, options):
        with pytest.raises(InputError, match=hint):
            self.mapped(name)
        np.testing.assert_allclose(self.mapped(name, **options).values, self.mu, atol=0.002)

    def test_uneven_ct(self):
        found, gaps = self.mapped("ct_uneven"), np.array([3, 5, 26, 28])
        self.mu[gaps] = (self.mu[gaps - 1] + self.mu[gaps + 1]) / 2
        np.testing.assert_allclose(found.values, self.mu, atol=0.007)
        assert "interpolated" in found.notes[0]

    def test_small_field(self):
        assert "leaves the CT's field" in self.mapped("ct_small_field").cautions[0]

    def test_simind_7(self):
        found = self.mapped("simind7_mu.hct")
        np.testing.assert_allclose(found.values[4:28], self.mu[4:28], atol=2e-4)
        assert np.flatnonzero(found.field.any(axis=(1, 2))).tolist() == list(range(4, 28))

    @pytest.mark.parametrize(
        "name", ["regions_rtstruct.dcm", "regions_seg.dcm", "regions.seg.nrrd", "masks", "masks/*"]
    )
    def test_regions(self, name):
        self.check_regions(sorted(self.folder.glob(name)), [self.labels == n for n in (1, 2, 3)])

    def test_stacked_segments_and_gaps(self):
        z, one, two = np.indices(SHAPE)[0], self.labels == 1, self.labels == 2
        self.check_regions(self.folder / "regions_seg_stacked.dcm", [one & (z >= 16), two & (z < 16)])
        self.check_regions(self.folder / "regions_seg_gap.dcm", [one & (z >= 19) | two & (z < 13)])


def test_mims_structures_keep_their_outlines_volume(real_files):
    path = real_files / "rt-utils/tests/mock_data/invalid_reference_rt.dcm"
    grid = ImageGrid((10, 64, 64), (4.42,) * 3, (0, 0, 65))
    found = resolve_regions(path, grid.shape, grid)
    assert list(found) == ["ROI-1", "ROI-2", "ROI-3", "ROI-4"]
    for region, drawn in zip(found.values(), pydicom.dcmread(path).ROIContourSequence, strict=True):
        outlines = [np.reshape(contour.ContourData, (-1, 3)).T for contour in drawn.ContourSequence]
        volume = 5 * sum(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y, _ in outlines)
        assert region.fractions.sum() * 4.42**3 == pytest.approx(volume, rel=0.003)


def test_rt_utils_hole(real_files):
    folder = real_files / "rt-utils/tests/mock_data"
    (found,) = read_regions(folder / "rt.dcm")
    grid = read_image(folder).grid
    assert found.fractions_on(grid).sum() * grid.spacing[1] ** 2 == pytest.approx(24**2 - (15**2 - 1), rel=0.003)


@pytest.mark.parametrize(("name", "count"), [("Segmentation", 7), ("SegmentationOverlapping", 8)])
def test_slicers_segmentations(real_files, name, count):
    folder = real_files / "slicerio/slicerio/data"
    ct = read_image(folder / "CTChest4.nrrd")
    masks = {s.name: s.mask_on(ct.grid) for s in read_regions(folder / f"{name}.seg.nrrd")}
    assert (len(masks), masks["ribs"].sum(), masks["right lung"].sum()) == (count, 8487, 34450)  # As slicerio counts.
    assert np.median(ct.data[masks["right lung"]]) < -600 < 100 < np.median(ct.data[masks["ribs"]])
    assert np.nonzero(masks["right lung"])[2].mean() < np.nonzero(masks["left lung"])[2].mean()
    assert sum(masks.values()).max() == count - 6


@pytest.mark.parametrize(("name", "count"), [(".", 6), ("DICOMDIR", 5), ("In/Philips/DICOMDIR", 5)])
def test_real_discs_list_their_series(real_files, name, count):
    with pytest.raises(InputError, match=rf"{count} DICOM series.*S21610/S3010 \(CT of 58 slices\)"):
        read_image(real_files / "dcm_qa_ct" / name)


@pytest.mark.parametrize("name", ["GE", "Philips/S21570/S2010", "Philips/S21610/S2010", "Philips/S21610/S3010"])
def test_real_slices_lie_where_their_headers_say(real_files, name):
    """Three of these have a tilted gantry, and GE's slices are uneven too."""
    folder = real_files / "dcm_qa_ct/In" / name
    image, files = read_image(folder), input_files(folder)
    for data in (pydicom.dcmread(files[len(files) * n // 4]) for n in (1, 3)):
        across, down = np.reshape(data.ImageOrientationPatient, (2, 3))
        affine, size = np.eye(4), float(data.PixelSpacing[0])
        affine[:3] = np.transpose([0.1 * np.cross(across, down), size * down, size * across, data.ImagePositionPatient])
        found = values_on(image, ImageGrid.from_affine((1, 512, 512), affine))
        units = data.pixel_array * float(data.RescaleSlope) + float(data.RescaleIntercept)
        assert np.corrcoef(np.maximum(found.ravel(), -1000), np.maximum(units.ravel(), -1000))[0, 1] > 0.995


def test_real_simind_headers(real_files, tmp_path):
    """The repository leaves the voxels out."""
    header = shutil.copy(real_files / "simind_study/lehr_main/lehr_main.hct", tmp_path)
    mu = np.zeros((256,) * 3, "<f4")
    mu[100:140, 90:150, 80:170] = 0.15
    mu.tofile(tmp_path / "lehr_main.ict")
    found = attenuation_map(read_image(header), ImageGrid((128,) * 3, (4.4,) * 3))
    np.testing.assert_allclose(found.values, mu[::2, ::2, ::2], atol=1e-4)


def test_the_patients_ct(patient):
    scan = read_scan(patient / "NM/bed2_projections.dcm", window=2)
    found = attenuation_map(read_image(patient / "CT"), scan.geometry.grid, 208, scan.reference.frame)
    assert np.percentile(found.values[found.values > 0.1], 75) == pytest.approx(0.135, rel=0.04)  # NIST's water.
    assert found.field[64].sum() == pytest.approx(np.pi * (250 / 4.4196) ** 2, rel=0.01)
    assert "leaves the CT's field" in found.cautions[0]
