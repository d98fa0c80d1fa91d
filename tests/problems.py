"""Small problems that several test modules share."""

import numpy as np

from sirf_hmc import MatrixOperator, sample
from sirf_hmc.simulation.phantoms import spheres
from sirf_hmc.simulation.scans import head_geometry, simulate
from tests.oracles import small_problem


def quiet_sample(operator, counts, **options):
    quiet = {"progress": False, "warn": False, "report": False}
    return sample(operator, counts, **quiet | {"support": "all", "prior": "flat"} | options)


def matrix_run(**options):
    matrix, counts = small_problem()
    settings = {"chains": 2, "warmup": 30, "draws": 20, "regions": {"first": np.arange(12) < 6}} | options
    return quiet_sample(MatrixOperator(matrix, (12,)), counts, **settings)


def flat_draws(ensemble):
    return ensemble.draws[...].reshape(ensemble.chains * ensemble.draws_per_chain, -1)


def tank(voxel_size=18.0, counts=3e4, views=12):
    return simulate(spheres(), head_geometry(voxel_size, views), counts)
