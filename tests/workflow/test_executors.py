import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sirf_hmc import InputError, MatrixOperator
from tests.oracles import small_problem
from tests.problems import quiet_sample, tank

MATRIX, COUNTS = small_problem()
SHORT = {"chains": 3, "warmup": 20, "draws": 10}


def unpicklable_operator():
    operator = MatrixOperator(MATRIX)
    operator.handle, operator.thread_safe = threading.Lock(), False
    return operator


def test_draws_do_not_depend_on_threads():
    simulation = tank(voxel_size=8, views=6)
    one, two = (quiet_sample(simulation.operator(), simulation.scan(), workers=n, **SHORT) for n in (1, 2))
    assert one.voxels > 3000
    np.testing.assert_array_equal(one.draws[...], two.draws[...])


def test_processes_build_their_operators_from_a_factory():
    here = quiet_sample(unpicklable_operator(), COUNTS, **SHORT)
    there = quiet_sample(unpicklable_operator, COUNTS, workers=2, **SHORT)
    np.testing.assert_array_equal(here.draws[...], there.draws[...])
    with ThreadPoolExecutor() as pool, pytest.raises(InputError, match="cannot be shared by threads"):
        quiet_sample(unpicklable_operator(), COUNTS, executor=pool, **SHORT)


def test_a_dask_worker_dies_and_the_draws_are_the_same(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, parent, calls = tmp_path / "killed", os.getpid(), []

    def prior(x):
        calls.append(None)
        if os.getpid() != parent and len(calls) > 150 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x.sum() / 10

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options, local_directory=tmp_path, silence_logs=50) as cluster:
        address = cluster.scheduler_address
        there = quiet_sample(unpicklable_operator, COUNTS, prior=prior, scheduler=address, **SHORT)
        with pytest.raises(InputError, match="pass a function that builds the operator"):
            quiet_sample(unpicklable_operator(), COUNTS, scheduler=address, **SHORT)
    assert marker.exists()
    here = quiet_sample(MatrixOperator(MATRIX), COUNTS, prior=prior, **SHORT)
    np.testing.assert_array_equal(here.draws[...], there.draws[...])
