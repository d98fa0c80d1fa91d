"""The outside files of each kind that clinics export, through the command line as a user gives them."""

import json

import numpy as np
import pytest

from sirf_hmc import Ensemble, read_image
from sirf_hmc.cli import main

pytestmark = pytest.mark.shared
SHORT = "--chains 1 --warmup 2 --draws 8 --steps 1 1 --quiet"


def reconstructed(words, path):
    assert main([*f"reconstruct {words} --iterations 3 -o".split(), str(path)]) == 0
    return read_image(path).data


@pytest.fixture(autouse=True)
def in_clinic(shared, monkeypatch):
    monkeypatch.chdir(shared / "clinic")


@pytest.fixture(scope="module")
def reference(shared, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(shared / "spectub")
        return reconstructed("counts.hs --mu mu.hv", tmp_path_factory.mktemp("reference") / "image.hv")


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("ge_corner.dcm --mu ct", ""),
        ("siemens_axis.dcm --mu ct_disc", ""),
        ("head_files/head2.dcm head_files/head1.dcm --mu ct_hounsfield.nii.gz", ""),
        ("frame_files --mu mu_ge_pixel_scale.dcm", ""),
        ("gated.dcm --mu ct", "--gates sum"),
        ("scan.dcm --mu ct_new_frame", "--trust-frame"),
        ("scan.dcm --mu mu_times_1000.dcm", "--mu-scale 0.001"),
    ],
)
def test_each_gives_the_reference_image_once_its_advice_is_taken(reference, tmp_path, capsys, words, advice):
    if advice:
        assert main([*f"reconstruct {words} -o".split(), str(tmp_path / "image.hv")]) == 2
        assert advice in capsys.readouterr().err
    image = reconstructed(f"{words} {advice}", tmp_path / "image.hv")
    assert np.linalg.norm(image - reference) < 0.01 * np.linalg.norm(reference)


def test_a_run_keeps_every_region_file_its_dead_rows_and_its_cautions(shared, tmp_path, capsys):
    words = "sample dead_rows.dcm --mu ct_small_field --regions regions_rtstruct.dcm --regions masks"
    assert main([*f"{words} {SHORT} -o".split(), str(tmp_path)]) == 0
    run, labels = Ensemble(tmp_path), read_image(shared / "spectub/regions.hv").data
    wanted = [np.flatnonzero(labels == label).tolist() for label in (1, 2, 3)]
    assert sorted(voxels.tolist() for voxels in run.regions.values()) == sorted(2 * wanted)
    assert not run.data_sets[""].measured[:, :13].any()
    assert any("padding" in note for note in run.notes)
    assert any("was estimated from the counts" in caution for caution in run.cautions)
    assert main(["regions", str(tmp_path), "--regions", "regions_seg_gap.dcm", "--names", "gap"]) == 0
    assert "gap" in json.loads((tmp_path / "summary.json").read_text())["regions"]
    assert main(["resume", str(tmp_path), "--draws", "9", "--quiet"]) == 0
