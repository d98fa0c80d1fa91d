import numpy as np
import pytest
import torch

from sirf_hmc import MatrixOperator
from sirf_hmc.sampling.chain import advance, begin
from sirf_hmc.sampling.checkpoint import from_arrays, to_arrays
from sirf_hmc.settings import Settings
from tests.oracles import assert_mean
from tests.problems import quiet_sample


class TwoModes:
    """A quarter of the mass near x = 3 and the rest near 9, with a barrier of 50 between them."""

    quantum = torch.full((1,), 0.1, dtype=torch.float64)

    def evaluate(self, x):
        pulls = (float(x) - np.array([3.0, 9.0])) / 0.3
        logs = np.log([0.25, 0.75]) - pulls**2 / 2
        total = np.logaddexp(*logs)
        return -total, torch.tensor([np.exp(logs - total) @ pulls / 0.3])

    def gradient(self, x):
        return self.evaluate(x)[1]

    def smooth(self, values):
        return values


def run(recipe, draws):
    state, out = begin(recipe, TwoModes(), torch.tensor([3.0], dtype=torch.float64)), []
    for _ in range(recipe.warmup + draws):
        state, _ = advance(recipe, TwoModes(), 0, state)
        out.append(float(state.points[0].x))
    return np.array(out[recipe.warmup :]), state


@pytest.mark.parametrize("boundary", ["smooth", "reflect"])
def test_tempering_finds_the_weights_that_plain_hmc_misses(boundary):
    plain, _ = run(Settings(boundary=boundary), 500)
    assert abs((plain > 6).mean() - 0.75) > 0.24
    tempered, state = run(Settings(boundary=boundary, replicas=4, max_temperature=60, max_gradients=12), 2000)
    assert_mean((tempered > 6).astype(float), 0.75)
    assert state.ladder.round_trips > 20


def test_a_tuned_ladder_swaps_and_the_papers_says_how_many_replicas_it_needs():
    operator, counts = MatrixOperator(np.eye(300)), np.random.default_rng(0).poisson(50, 300)
    options = {"chains": 1, "warmup": 150, "draws": 150, "replicas": 3}
    tuned = quiet_sample(operator, counts, **options)
    assert (np.abs(tuned.progress["swap_rates"] - 0.4) < 0.25).all()
    assert not any("swap" in warning for warning in tuned.verdict.warnings)
    fixed = quiet_sample(operator, counts, ladder="geometric", ladder_ratio=1.5, **options)
    needed = fixed.summary()["tempering"]["replicas_needed"]
    # A Gaussian of N dimensions swaps 40% of the time at a log gap of 1.68 / √N.
    assert needed == pytest.approx(1 + 2 * np.log(1.5) * np.sqrt(300) / 1.68, abs=2)
    assert any("do not swap" in warning and f"{needed} replicas" in warning for warning in fixed.verdict.warnings)


def test_state_survives_storage_exactly():
    recipe = Settings(replicas=2, warmup=40)
    _, state = run(recipe, 0)
    copy = from_arrays(to_arrays(state), 2, torch.device("cpu"))
    ours, theirs = (to_arrays(advance(recipe, TwoModes(), 0, each)[0]) for each in (state, copy))
    np.testing.assert_equal(ours, theirs)
