"""A new region format is one small file, with no other edit."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sirf_hmc
from sirf_hmc.analysis.regions import resolve_regions
from sirf_hmc.errors import InputError
from sirf_hmc.io import register_format
from tests.io.regions.builders import GRID, NODE, nifti

READER = '''"""A line for each cube: its name, its centre and its side in mm."""

import numpy as np

from sirf_hmc.geometry import Image, ImageGrid
from sirf_hmc.io.regions.labels import structures_of

NAME = "cubes"


def recognises(path, start):
    return start.startswith(b"CUBES")


def read(path):
    found = []
    for name, x, y, z, side in map(str.split, path.read_text().splitlines()[1:]):
        grid = ImageGrid((1, 1, 1), (float(side),) * 3, (float(x), float(y), float(z)))
        found += structures_of(Image(np.ones(grid.shape), grid), {1: name})
    return found
'''
USER = """
import json
from sirf_hmc.analysis.regions import region_files, resolve_regions
from sirf_hmc.geometry import ImageGrid
from sirf_hmc.io import describe

grid = ImageGrid((10, 14, 18), (4, 4, 4), (10, -20, 30))
found = resolve_regions("drawn", grid.shape, grid, structures=["small", "node"])
volumes = {name: round(64 * region.fractions.sum()) for name, region in found.items()}
print(json.dumps([describe("drawn/a.txt")["format"], volumes, [file.name for file in region_files("drawn")]]))
"""


@pytest.fixture
def cubes(tmp_path):
    nifti(tmp_path / "drawn" / "node.nii", NODE)
    path = tmp_path / "drawn" / "a.txt"
    path.write_text("CUBES\nsmall 10 -20 30 6\nlarge 10 -20 30 16\n")
    return path


def test_a_file_added_to_the_package(tmp_path, cubes):
    shutil.copytree(Path(sirf_hmc.__file__).parent, tmp_path / "sirf_hmc")
    (tmp_path / "sirf_hmc/io/regions/readers/cubes.py").write_text(READER)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", USER], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == ["cubes", {"small": 6**3, "node": 64 * NODE.sum()}, ["a.txt", "node.nii"]]


def test_the_same_file_registered_from_outside(cubes):
    reader = {}
    exec(READER, reader)
    with register_format("cubes", reader["recognises"], regions=reader["read"]):
        found = resolve_regions(cubes, GRID.shape, GRID)
    assert {name: region.voxels.size for name, region in found.items()} == {"small": 8, "large": 64}
    with pytest.raises(InputError, match="it is not DICOM"):
        resolve_regions(cubes, GRID.shape, GRID)
