"""The manual's commands and code, on a small practice patient and with very short runs.

A "bash" or "python" block is run. An "sh" block needs what is not here, so its commands are only parsed.
"""

import re
import shlex
import shutil
from functools import partial
from pathlib import Path

import pytest

import sirf_hmc
from sirf_hmc.cli import main, parser
from sirf_hmc.cli.options import with_numbers_joined
from sirf_hmc.settings import Settings
from sirf_hmc.simulation import therapy

ROOT = Path(__file__).parents[1]
SMALL = therapy.Camera(voxel_size=9.6, views=8)
BRIEF = {"chains": 1, "warmup": 4, "steps": (1, 2), "target_ess": None, "subsets": 1}
# What makes a command long, and what stands in for it.
SHORTER = {
    r"--draws 2000": "--draws 20",
    r"--target-ess \d+": "--target-ess 1",
    r"calibrate (striatal|spheres|abdomen)": r"calibrate \1 --voxel-size 9.9 --views 4",
    r"sirf-hmc calibrate (\S+)": r"sirf-hmc calibrate \1 --repeats 2 --workers 1 --draws 20",
}

pytestmark = pytest.mark.filterwarnings("ignore::sirf_hmc.ConvergenceWarning")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(text):
    return [shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines()]


PAGES = [page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))) if blocks(page)]


@pytest.fixture(scope="module")
def practice(tmp_path_factory):
    folder, resolve = tmp_path_factory.mktemp("practice"), Settings.resolve
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Settings, "resolve", lambda **given: resolve(**given | BRIEF | {"draws": given.get("draws", 16)}))
        patch.setattr(therapy, "write_course", partial(therapy.write_course, camera=SMALL))
        patch.setattr("sirf_hmc.workflow.stopping.HOPELESS", 0.1)
        course = therapy.write_course(folder)
        model = {
            "window": 1,
            "mu": course.ct,
            "collimator": "ge-megp",
            "regions": course.outlines,
            "progress": False,
            "warn": False,
        }
        sirf_hmc.sample(course.scans[0][0], output=folder / "RUN", report=False, **model)
        yield folder


def marked(page):
    return pytest.param(page, id=page.name, marks=[pytest.mark.sirf] * ("import sirf.STIR" in page.read_text("utf-8")))


@pytest.mark.parametrize("page", [marked(page) for page in PAGES])
def test_a_pages_examples_run(page, practice, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(practice, tmp_path / "here"))
    names = {"__name__": __name__}
    for language, text in blocks(page):
        assert language in ("bash", "sh", "python", "text", "diff", "yaml")
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        for pattern, shorter in SHORTER.items() if language == "bash" else ():
            text = re.sub(pattern, shorter, text)
        for program, *words in filter(None, commands(text)) if language in ("bash", "sh") else ():
            if program == "sirf-hmc" and language == "bash":
                assert main(words) == 0, capsys.readouterr().err
            elif program == "sirf-hmc":
                parser().parse_args(with_numbers_joined(words))
            elif program == "cd" and language == "bash":
                monkeypatch.chdir(words[0])
            elif program == "python" and words[0].endswith(".py"):
                assert (ROOT / words[0]).is_file()


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)
    assert set(sirf_hmc.__all__) <= set(listed)
