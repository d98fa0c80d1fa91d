import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from sirf_hmc import Ensemble, InputError, MatrixOperator, resume
from sirf_hmc.workflow.folder import RunFolder
from tests.oracles import small_problem
from tests.problems import matrix_run

QUIET = {"progress": False, "warn": False}
LONG = {"warmup": 100, "draws": 75, "replicas": 2, "thin": 2}
CHILD = f"""
import signal, sys, pathlib
from sirf_hmc import resume
from sirf_hmc.workflow import runner
from tests.problems import matrix_run
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job is born ignoring it
runner.BLOCK_SECONDS = 0.002  # so that kills often land in a write
folder = pathlib.Path(sys.argv[1])
print(flush=True)
resume(folder, **{QUIET}) if (folder / "ensemble.h5").exists() else matrix_run(output=folder, **{LONG})
"""


def test_killed_at_random_moments_gives_the_same_draws(tmp_path):
    rng, reached = np.random.default_rng(0), []

    def iterations():
        states = (RunFolder(tmp_path).load_state(chain) for chain in range(2))
        return sum(int(state["state.iteration"]) for state in states if state)

    for goal, how in ((0, "SIGKILL"), (40, "SIGKILL"), (140, "SIGINT"), (300, "SIGKILL")):
        command = [sys.executable, "-c", CHILD, tmp_path]
        with subprocess.Popen(command, cwd=Path(__file__).parents[2], stdout=-1, stderr=subprocess.DEVNULL) as child:
            child.stdout.readline()
            while iterations() < goal and child.poll() is None:
                time.sleep(0.02)
            if goal == 40:
                with pytest.raises(InputError, match="another process"):
                    resume(tmp_path, **QUIET)
            time.sleep(rng.uniform(0, 0.05))
            child.send_signal(getattr(signal, how))
        assert child.returncode != 0
        reached.append(iterations())
    assert reached[1] < 200 < reached[-1] < 500
    resumed, unbroken = resume(tmp_path, **QUIET), matrix_run(**LONG)
    np.testing.assert_array_equal(resumed.draws[...], unbroken.draws[...])
    np.testing.assert_equal(resumed.stats, unbroken.stats)
    assert resumed.gradients == unbroken.gradients


def test_a_ctrl_c_that_lands_in_a_finalizer_during_a_write_stops_the_run(tmp_path, monkeypatch):
    class Finalized:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def save_state(*arguments, save=RunFolder.save_state):
        Finalized()
        save(*arguments)

    monkeypatch.setattr(RunFolder, "save_state", save_state)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            matrix_run(output=tmp_path, warmup=10, draws=8)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert RunFolder(tmp_path).load_state(0) is not None


@pytest.mark.parametrize("failing", [2, 3, 4, 64, 110, 120])
def test_a_full_disk_loses_at_most_a_block(tmp_path, monkeypatch, failing):
    """The run grows toward a goal, so the failure can also fall in the file's rewriting."""
    options, calls = {"warmup": 10, "draws": 8, "target_ess": 40}, iter(range(1, 10**6))

    def fsync(descriptor):
        if next(calls) >= failing:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("sirf_hmc.workflow.runner.BLOCK_SECONDS", 0)
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space"):
            matrix_run(output=tmp_path, **options)
    np.testing.assert_array_equal(resume(tmp_path, **QUIET).draws[...], matrix_run(**options).draws[...])


def test_extending_equals_one_longer_run(tmp_path):
    matrix_run(output=tmp_path)
    np.testing.assert_array_equal(resume(tmp_path, draws=45, **QUIET).draws[...], matrix_run(draws=45).draws[...])
    assert resume(tmp_path, target_ess=120, **QUIET).watched["first"].ess >= 120
    with pytest.raises(InputError, match="already has"):
        resume(tmp_path, draws=10)


def test_a_changed_model_or_prior_is_refused(tmp_path):
    matrix, _ = small_problem()
    matrix_run(output=tmp_path, prior=lambda x: x.sum())
    with pytest.raises(InputError, match="pass it as prior="):
        resume(tmp_path)
    for operator, prior in ((matrix * 1.001, lambda x: x.sum()), (matrix, lambda x: 1.1 * x.sum())):
        with pytest.raises(InputError, match="differ"):
            resume(tmp_path, MatrixOperator(operator), prior=prior, draws=30)
    assert Ensemble(tmp_path).planned_draws == 20
    assert resume(tmp_path, prior=lambda x: x.sum(), draws=30, **QUIET).draws_per_chain == 30


def test_further_chains_share_the_first_twos_warm_up_and_then_part(tmp_path):
    options = {"chains": 4, "warmup": 100, "draws": 30}
    shared, alone = matrix_run(output=tmp_path, **options), matrix_run(shared_warmup=0, **options)
    spent = shared.progress["gradients"][:, 0]
    assert spent[2:].max() < 0.5 * spent[:2].min()
    assert spent.sum() < 0.8 * alone.gradients["warmup"]
    first = shared.draws[:, 0]
    assert len({draw.tobytes() for draw in first}) == 4
    # A follower whose state is lost repeats its leader's moves, to the same draws.
    before = shared.draws[...]
    (tmp_path / "state/chain-2.npz").unlink()
    np.testing.assert_array_equal(resume(tmp_path, report=False, **QUIET).draws[...], before)
