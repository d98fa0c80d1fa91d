"""The package's shape: its import order and its types."""

import ast
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import sirf_hmc
from sirf_hmc import keywords
from sirf_hmc.cli import options, parser
from sirf_hmc.cli.spelling import flag, flags_of
from sirf_hmc.sampling.boundaries import BOUNDARIES
from sirf_hmc.sampling.integrators import INTEGRATORS
from sirf_hmc.settings import PRESETS

ROOT = Path(sirf_hmc.__file__).parent
ORDER = [
    "errors compiling elementary defaults registry memory moments validation",
    "geometry",
    "collimators arrays nuclides",
    "keywords physics",
    "settings",
    "io",
    "operators",
    "simulation",
    "model",
    "optimize",
    "pilot",
    "sampling",
    "gpu",
    "ensemble",
    "analysis",
    "workflow",
    "reconstructors",
    "report",
    "cli",
    "__main__",
]
LEVELS = {part: level for level, parts in enumerate(ORDER) for part in parts.split()}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(stem + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "sirf_hmc" and name[1:] not in ([], ["__version__"]))


def test_a_part_imports_only_from_those_above_it():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        part = path.relative_to(ROOT).parts[0].removesuffix(".py")
        assert not {other for other in imported_parts(path) if LEVELS[other] > LEVELS[part]}, path


def test_no_files_import_each_other():
    paths = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")}
    needs = {name: set() for name in paths}
    for name, path in paths.items():
        for node in (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)):
            needs[name] |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)} & set(paths)
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(paths)


def test_a_settings_choices_are_those_that_exist():
    for name, choices in {"boundary": BOUNDARIES, "integrator": INTEGRATORS, "preset": PRESETS}.items():
        assert set(options.SETTINGS[name]["choices"]) == set(choices)


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, sirf_hmc.cli; sirf_hmc.cli.parser(); sirf_hmc.read_scan; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_mypy_catches_misuse(tmp_path):
    lines = [
        "from sirf_hmc import Answer, HMCReconstructor, Prior, Sphere, Verdict, ratio, sample",
        "run = sample('scan.dcm', mu='ct', chains=4, regions={'a': Sphere((0, 0, 0), 9)}, ratio=[('a', 'b')])",
        "HMCReconstructor(draws=4, prior='flat')",
        "from sirf_hmc import sampel  # wrong",
        "sample('scan.dcm', chainz=4)  # wrong",
        "HMCReconstructor(draws='many')  # wrong",
        "ratio(run, 'a', 'b').meen  # wrong",
    ]
    (tmp_path / "script.py").write_text("\n".join(lines))
    result = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "script.py"], cwd=ROOT.parent, capture_output=True, text=True
    )
    flagged = {
        int(line.split(":")[1]) for line in result.stdout.splitlines() if "script.py" in line and "error:" in line
    }
    assert flagged == {number for number, line in enumerate(lines, 1) if line.endswith("# wrong")}, result.stdout


@pytest.mark.parametrize("name", sirf_hmc.__all__)
def test_a_public_name_is_explained_and_typed(name):
    item = getattr(sirf_hmc, name)
    assert inspect.getdoc(item)
    if inspect.isfunction(item):
        assert "Args:" in item.__doc__
    if inspect.isfunction(item) or inspect.isfunction(item.__init__):
        annotations = (item if inspect.isfunction(item) else item.__init__).__annotations__
        assert not [key for key, kind in annotations.items() if str(kind) in ("Any", "typing.Any")]


def test_each_keyword_is_an_option_and_each_option_a_keyword():
    named = {*inspect.signature(sirf_hmc.sample).parameters, *keywords.names_of(keywords.SampleOptions)}
    assert (
        set(options.SETTINGS | options.ACTIVITY | options.MODEL | options.SCAN | options.CROPPING | options.RESOURCES)
        <= named
    )
    python_only = {"operator", "counts", "options", "quantities", "weights", "precision", "executor"}
    assert {flag(name) for name in named - python_only - {"progress", "warn", "report"}} <= flags_of(parser())
