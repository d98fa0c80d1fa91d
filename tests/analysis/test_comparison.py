import numpy as np
import pytest
import scipy.stats

import sirf_hmc as hmc
from sirf_hmc.analysis.score import predictive_score
from tests.analysis import problems
from tests.analysis.problems import COUNTS, DATA, SHAPE, SUPPORT, dense, matrix


def waic(ensemble, P):
    d = dense(ensemble, P)
    log_p = scipy.stats.poisson.logpmf(d.y, np.maximum(d.m, 1e-3))
    return scipy.special.logsumexp(log_p, axis=0) - np.log(len(log_p)) - log_p.var(axis=0, ddof=1)


def test_the_true_model_wins_by_the_dense_margin(good, wrong):
    comparison = hmc.compare({"wrong": wrong, "true": good})
    best, other = comparison.ranking
    gaps = waic(wrong, matrix(-0.08)) - waic(good, matrix())
    assert comparison.as_dict()["ranking"][0] == {"run": "true", "difference": 0, "se": 0}
    assert other.difference == pytest.approx(gaps.sum())
    assert other.se_data == pytest.approx(np.sqrt(gaps.size) * gaps.std())
    assert other.se > other.se_data
    assert '"true" predicts the counts best' in comparison.conclusion
    assert comparison.answers["hot"]["wrong"].mean == pytest.approx(wrong.mean()[problems.HOT].mean())


def test_the_operator_s_scale_moves_only_the_raw_data_visible_sd(good, tmp_path):
    shell = problems.run(
        tmp_path / "shell", operator=hmc.MatrixOperator(matrix() / 8, SHAPE, DATA), warmup=0, draws=250, steps=1
    )
    scaled = problems.copied(shell, tmp_path / "scaled", 8 * good.draws[...])
    comparison = hmc.compare({"plain": good, "scaled": scaled})
    entries = {entry.run: entry for entry in comparison.ranking}
    assert entries["scaled"].score == pytest.approx(entries["plain"].score)
    assert entries["scaled"].data_visible_sd == pytest.approx(entries["plain"].data_visible_sd / 64, rel=0.2)
    assert entries["scaled"].data_visible_relative == pytest.approx(entries["plain"].data_visible_relative, rel=0.2)
    assert "cannot be told apart" in comparison.conclusion


def test_the_monte_carlo_error_is_the_spread_over_reruns(good, tmp_path):
    rng, d = np.random.default_rng(0), dense(good, matrix())
    reruns = rng.multivariate_normal(d.x.mean(axis=0), np.cov(d.x.T), (40, 2, 250))
    log_p = scipy.stats.poisson.logpmf(d.y, reruns.reshape(40, 500, -1) @ d.P.T + d.r)
    totals = (np.log(np.exp(log_p).mean(axis=1)) - log_p.var(axis=1, ddof=1)).sum(axis=1)
    errors = [predictive_score(problems.copied(good, tmp_path / str(i), good.unpack(reruns[i]))).mcse for i in range(4)]
    assert np.mean(errors) == pytest.approx(totals.std(), rel=0.4)


def test_a_model_cannot_gain_by_missing_bins(good):
    blind = matrix()
    blind[:18] = 0
    ensemble = problems.run(operator=hmc.MatrixOperator(blind, SHAPE, DATA), background=None)
    np.testing.assert_allclose(predictive_score(ensemble).pointwise, waic(ensemble, blind))
    comparison = hmc.compare({"blind": ensemble, "whole": good})
    assert comparison.ranking[1].run == "blind"
    missed = COUNTS.ravel()[blind @ ensemble.mean().ravel() <= 1e-3].sum()
    assert any(f"hold {missed:.0f} counts" in line for line in comparison.warnings)


def test_unfair_comparisons_draw_warnings(good):
    support = SUPPORT & ~problems.box(np.s_[:], 0)
    other = problems.run(prior="flat", support=support, regions={"hot": problems.WARM})
    comparison = hmc.compare({"good": good, "short": other})
    for words in ('"short" is NOT CONVERGED', "differ in their prior", "same support=", '"hot" does not hold'):
        assert words in " ".join(comparison.warnings)
    assert "Do not rely on this ranking" in comparison.conclusion


def test_other_data_and_lone_runs_are_refused(good):
    with pytest.raises(hmc.InputError, match="not those of run 1"):
        hmc.compare([good, problems.run(counts=COUNTS + np.eye(1, COUNTS.size).reshape(DATA))])
    for runs in ([good], [good.folder, good.folder]):
        with pytest.raises(hmc.InputError, match="two runs or more"):
            hmc.compare(runs)


def test_the_cache_is_not_trusted_once_damaged_or_out_of_date(tmp_path):
    first = predictive_score(problems.run(tmp_path)).total
    (tmp_path / "cache" / "score.npz").write_bytes(b"PK\x03\x04 cut short")
    assert predictive_score(hmc.Ensemble(tmp_path)).total == first
    with pytest.warns(hmc.ConvergenceWarning):
        longer = hmc.resume(tmp_path, draws=14, progress=False, workers=1)
    assert predictive_score(longer).total == pytest.approx(waic(longer, matrix()).sum())
