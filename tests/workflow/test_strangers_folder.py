"""A run's folder from someone else can be opened, reported and resumed without harm."""

import json
import shutil

import h5py
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from sirf_hmc import Ensemble, InputError, MatrixOperator, resume, write_report
from tests.oracles import small_problem
from tests.problems import quiet_sample

QUIET = {"progress": False, "warn": False, "report": False}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    matrix, counts = small_problem()
    folder, regions = tmp_path_factory.mktemp("original"), {"a": np.arange(12) < 6}
    operator = MatrixOperator(scipy.sparse.csr_array(matrix))
    quiet_sample(operator, counts, prior="log-quadratic", chains=1, warmup=5, draws=8, regions=regions, output=folder)
    return folder


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def test_no_link_sends_a_write_outside(run, tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "precious").write_text("mine")
    for name in ("summary.json", "report.html", "regions.csv", "mean.npy", "added.json", "state/chain-0.npz"):
        path = run / name
        path.with_name(f".{path.name}.partial").symlink_to(outside / "precious")
        if path.suffix in (".html", ".csv", ".npy") or name == "summary.json":
            path.unlink(missing_ok=True)
            path.symlink_to(outside / "precious")
    (run / "cache").symlink_to(outside)
    write_report(resume(run, draws=16, **QUIET))
    assert {path.name: path.read_text() for path in outside.iterdir()} == {"precious": "mine"}


@pytest.mark.parametrize("name", ["state", "state/lock", "ensemble.h5"])
def test_a_linked_part_is_not_written_through(run, tmp_path, name):
    (run / "state/chain-0.npz").unlink()
    (run / "state/lock").touch()
    outside = tmp_path / "outside"
    outside.mkdir()
    (run / name).symlink_to((run / name).rename(outside / (run / name).name))
    before = {path: path.read_bytes() for path in outside.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="is a link"):
        resume(run, **QUIET)
    assert before == {path: path.read_bytes() for path in outside.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("inputs/operator/indices", lambda v: v + 10**6),
        ("inputs/operator/indices", lambda v: v - 10**6),
        ("inputs/operator/indptr", lambda v: v[::-1]),
        ("inputs/operator/data", lambda v: v[:-3]),
        ("inputs/regions/0", lambda v: v + 10**6),
        ("inputs/regions/0", lambda v: v + 0.5),
        ("inputs/support", lambda v: np.tile(v, 2)),
        ("inputs/start", lambda v: v[:-1]),
        ("inputs/counts", lambda v: -v),
        ("inputs/background", lambda v: v[:-1]),
        ("chains/completed", lambda v: v + 100),
        ("stats/energy", lambda v: v[:, :1]),
        ("inputs/counts", lambda v: h5py.ExternalLink("other.h5", "counts")),
    ],
)
def test_a_damaged_array_is_refused_before_a_kernel_reads_it(run, name, change):
    with h5py.File(run / "ensemble.h5", "r+") as h5:
        h5[name] = change(h5.pop(name)[()])
    with pytest.raises(InputError):
        resume(run, draws=9, **QUIET)


@pytest.mark.parametrize(
    ("key", "value"),
    [("points.0.x", np.ones(3)), ("subsets", 10**6), ("iteration", 10**6), ("ladder.gaps", np.ones(4))],
)
def test_a_damaged_chain_state_is_refused(run, key, value):
    with np.load(run / "state/chain-0.npz") as stored:
        state = dict(stored) | {f"state.{key}": value}
    np.savez(run / "state/chain-0.npz", **state)
    with pytest.raises(InputError, match="delete it"):
        resume(run, draws=9, **QUIET)


def test_a_request_cannot_name_where_to_write_or_to_connect(run, tmp_path):
    (run / "ensemble.h5").unlink()
    record = {
        "format_version": 2,
        "keywords": {"scan": "x", "output": str(tmp_path / "elsewhere")},
        "digests": {},
        "dicom": None,
    }
    (run / "state/request.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match="request.json is damaged"):
        resume(run)


@settings(max_examples=80)
@given(data=st.data(), value=st.sampled_from([None, -1, 2.5, "x", [], [[]], {}, {"kind": 3}]))
def test_any_damaged_header_gives_one_line_or_a_run(original, tmp_path_factory, data, value):
    run = shutil.copytree(original, tmp_path_factory.mktemp("copy") / "run")
    with h5py.File(run / "ensemble.h5", "r+") as h5:
        header = json.loads(h5.pop("header")[()])
        part = data.draw(
            st.sampled_from([header, header["settings"], header["data_sets"][0], header["data_sets"][0]["operator"]])
        )
        part[data.draw(st.sampled_from(sorted(part)))] = value
        h5["header"] = json.dumps(header)
    try:
        Ensemble(run).summary()
        outcome = resume(run, draws=9, **QUIET).draws_per_chain >= 9
    except InputError as error:
        outcome = "\n" not in str(error)
    assert outcome
