"""A damaged file gives regions or one clear line, and never a traceback or a Python warning."""

import os
import random

import numpy as np
import pytest

from sirf_hmc.analysis.regions import resolve_regions
from sirf_hmc.errors import InputError
from tests.io.builders import NAME, save
from tests.io.regions.builders import GRID, LIVER, NODE, around, nrrd_file, rtstruct, seg

CASES = int(os.environ.get("SIRF_HMC_DAMAGE_CASES", 150))
SEGMENTS = {"Segment0_Name": "a", "Segment0_Layer": 1, "Segment0_LabelValue": 1}
FILES = {
    "rtstruct": lambda path: rtstruct(path, [(n, [around(k, (3, 8), (2, 9)) for k in (2, 3)]) for n in "ab"]),
    "seg": lambda path: save(seg([("a", LIVER), ("b", NODE)]), path),
    "slicer": lambda path: nrrd_file(path, np.ones((2, 2, 2, 2)), SEGMENTS, layers=True),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", FILES)
def test_damaged_files(tmp_path, kind):
    path = FILES[kind](tmp_path / "case")
    whole, rng, refusals = path.read_bytes(), random.Random(0), []
    for _ in range(CASES):
        at = rng.randrange(len(whole))
        noise = rng.choice([rng.randbytes(1), rng.randbytes(4), b"\0\0", b"-", b"9", b"e9", b"\\", b" ", b"US"])
        path.write_bytes(whole[:at] if rng.random() < 0.1 else whole[:at] + noise + whole[at + len(noise) :])
        try:
            found = resolve_regions(path, GRID.shape, GRID)
        except InputError as error:
            refusals.append(str(error))
        else:
            assert all(0 < region.fractions.min() <= region.fractions.max() <= 1 for region in found.values())
    assert 0 < len(refusals) < CASES
    assert all(line.isprintable() and NAME not in line for line in refusals)
