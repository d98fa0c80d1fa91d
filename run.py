"""Set up .venv on first use, then run one of these. On Windows, write "py run.py" for "./run".

./run demo           or any other sirf-hmc command
./run test           lint, types, the manual and the tests; further arguments go to pytest
./run test-stir      the tests of plain STIR, which that includes if it finds micromamba, mamba or conda
./run test-studies   the tests that take many runs, which that leaves out
./run test-lowest    the tests, on the lowest versions that pyproject.toml allows (Python 3.11)
./run manual         build the manual in site/
"""

import os
import platform
import re
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TESTED_TORCH = "2.13.0"
CPU_INDEX = "https://download.pytorch.org/whl/cpu"
PYTEST = ["pytest", "--numprocesses", "auto", "--maxprocesses", "4", "--dist", "loadfile"]


def lowest_versions() -> dict[str, str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    floors = (
        re.match(r"([\w\[\]-]+)>=([\d.]+)", line)
        for line in project["dependencies"] + project["optional-dependencies"]["dask"]
    )
    return dict(floor.groups() for floor in floors if floor)


def torch_choices(system: str, version: str, index: str, gpu: bool = False) -> list[tuple[str, list[str]]]:
    """What to say and what to ask pip for, the best first. Only Linux has CUDA in its default build."""
    if system != "Linux" or gpu:
        return [(f"PyTorch {version}", [f"torch=={version}"]), ("the newest PyTorch for this system", ["torch"])]
    cpu, title = f"torch=={version}+cpu", f"PyTorch {version} for the CPU (about 200 MB)"
    own = ["--index-url", index, "--retries", "1"]
    return [
        (title, [cpu]),
        *[(f"{title}, from {index}", [cpu, *own]), (f"any PyTorch from {index}", [f"torch<={version}", *own])]
        * bool(index),
        ("the default PyTorch, which brings about 3 GB of CUDA libraries", [f"torch=={version}"]),
        ("the newest PyTorch for this system", ["torch"]),
    ]


class Environment:
    def __init__(self, name: str) -> None:
        self.folder = ROOT / name
        self.programs = self.folder / ("Scripts" if os.name == "nt" else "bin")

    def call(self, *arguments: str, **options) -> int:
        """Its own Python."""
        return subprocess.call([self.programs / "python", *arguments], **options)

    def has(self, module: str) -> bool:
        return not self.call("-c", f"import {module}", stderr=subprocess.DEVNULL)

    def install(self, *arguments: str) -> bool:
        # Progress goes to the error stream, so that a first command's own output can still be piped.
        return not self.call(
            "-m", "pip", "install", "--prefer-binary", "--disable-pip-version-check", *arguments, stdout=sys.stderr
        )

    def prepare(self, extra: str, pins: dict[str, str]) -> None:
        stamp, wanted = self.folder / f"installed{extra and '-' + extra}", (ROOT / "pyproject.toml").read_bytes()
        if stamp.exists() and stamp.read_bytes() == wanted:
            return
        if not any(self.programs.glob("pip*")) and subprocess.call([sys.executable, "-m", "venv", self.folder]):
            sys.exit("Python could not make a virtual environment. On Debian or Ubuntu, install python3-venv.")
        version = ".".join([*pins.get("torch", TESTED_TORCH).split("."), "0"][:3])
        index, gpu = os.environ.get("SIRF_HMC_TORCH_INDEX", CPU_INDEX), bool(shutil.which("nvidia-smi"))
        choices = torch_choices(platform.system(), version, index, gpu)
        for title, arguments in () if self.has("torch") else choices:
            print(f"\n==> Trying {title}", file=sys.stderr, flush=True)
            if self.install("--only-binary", "torch", *arguments):
                break
        if not self.has("torch"):
            sys.exit("No PyTorch could be installed for this Python. On an Intel Mac, use Python 3.11 or 3.12.")
        print("\n==> Installing sirf_hmc and what it needs", file=sys.stderr, flush=True)
        if not self.install(
            "--editable", f"{ROOT}{extra and f'[{extra}]'}", *(f"{name}=={at}" for name, at in pins.items())
        ):
            sys.exit("The set-up failed: see pip's message above. Give the same command to try again.")
        stamp.write_bytes(wanted)


def test_stir(rest: tuple[str, ...]) -> int:
    """In an environment of its own, made as the manual says: conda-forge builds STIR for only some Pythons."""
    conda, folder = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None), ROOT / ".venv-stir"
    if conda is None:
        print("The tests of plain STIR are left out, as they need micromamba, mamba or conda.", file=sys.stderr)
        return 0
    python, stamp = [conda, "run", "-p", folder, "python", "-m"], folder / "installed"
    wanted = (ROOT / "pyproject.toml").read_bytes()
    if not (stamp.exists() and stamp.read_bytes() == wanted):
        create = [conda, "create", "-qy", "-p", folder, "--override-channels", "-c", "conda-forge"]
        install = [*python, "pip", "install", "--quiet", "--prefer-binary", "--editable", ROOT, "pytest", "hypothesis"]
        if subprocess.call([*create, "stir", "pytorch-cpu", "pip"]) or subprocess.call(install):
            print("STIR could not be set up from conda-forge.", file=sys.stderr)
            return 1
        stamp.write_bytes(wanted)
    words = "pytest", "-p", "no:cacheprovider", "tests/with_stir", *rest
    return abs(subprocess.call([*python, *words], cwd=ROOT, env=os.environ | {"OMP_NUM_THREADS": "1"}))


def main(command: str = "--help", *rest: str) -> int:
    manual = ["mkdocs", "build", "--strict"]
    steps = {
        "test": [
            ["ruff", "check", "."],
            ["ruff", "format", "--check", "--quiet", "."],
            ["mypy"],
            manual,
            [*PYTEST, "-m", "not study", *rest],
        ],
        "test-stir": [],
        "test-studies": [[*PYTEST, "-m", "study", *rest]],
        "test-lowest": [[*PYTEST, *rest]],
        "manual": [manual],
    }.get(command)
    lowest = command == "test-lowest"
    environment = Environment(".venv-lowest" if lowest else ".venv")
    environment.prepare("" if steps is None else "test", lowest_versions() if lowest else {})
    if steps is None:
        words = [str(environment.programs / "python"), "-m", "sirf_hmc", command, *rest]
        if os.name != "nt":
            os.execv(words[0], words)  # so that Ctrl-C and a kill reach the run itself
        return subprocess.call(words)
    variables = os.environ | {"OMP_NUM_THREADS": "1", "PATH": f"{environment.programs}{os.pathsep}{os.environ['PATH']}"}
    with ThreadPoolExecutor(len(steps) + 1) as pool:  # side by side, as only pytest uses several cores
        results = [pool.submit(environment.call, "-m", *step, cwd=ROOT, env=variables) for step in steps]
        if command == "test-stir" or (command == "test" and not rest):
            results.append(pool.submit(test_stir, rest))
        return max(abs(result.result()) for result in results)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
