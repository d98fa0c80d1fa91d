"""The package's shape: its import order, its types, and the names of earlier releases."""

import ast
import importlib
import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest

import sirf_hmc
from sirf_hmc import keywords
from sirf_hmc.cli import options, parser
from sirf_hmc.cli.spelling import flag, flags_of

ROOT = Path(sirf_hmc.__file__).parent
ORDER = [
    "errors compiling elementary released defaults registry moments validation",
    "geometry",
    "collimators arrays nuclides",
    "keywords physics",
    "io",
    "operators",
    "simulation",
    "model",
    "optimize",
    "pilot",
    "sampling",
    "ensemble",
    "analysis",
    "workflow",
    "reconstructors",
    "report",
    "cli",
    "legacy __main__",
]
LEVELS = {part: level for level, parts in enumerate(ORDER) for part in parts.split()}
RELEASED = json.loads((Path(__file__).parent / "released" / "names.json").read_text())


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


@pytest.mark.parametrize("module", RELEASED["modules"])
def test_released_names_and_arguments_are_still_there(module):
    loaded = importlib.import_module(module)
    for name, arguments in RELEASED["modules"][module].items():
        item = loaded
        for step in name.split("."):
            item = getattr(item, step)
        if arguments and name.split(".")[0] in sirf_hmc.__all__:
            found = inspect.signature(item).parameters
            assert any(p.kind is p.VAR_KEYWORD for p in found.values()) or set(arguments) <= set(found), name
            positional = [key for key, p in found.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
            assert all(a == b for a, b in zip(arguments, positional, strict=False) if a in positional), name


def test_released_flags_are_still_there():
    assert set(RELEASED["flags"]) <= flags_of(parser())
