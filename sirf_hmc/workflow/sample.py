"""`sample` and `resume`: from counts and an operator to an ensemble."""

from __future__ import annotations

import math
import warnings
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sirf_hmc import __version__
from sirf_hmc.analysis.regions import as_regions
from sirf_hmc.arrays import to_numpy
from sirf_hmc.ensemble.ensemble import Ensemble, Regions
from sirf_hmc.ensemble.store import Store
from sirf_hmc.errors import ConvergenceWarning, InputError
from sirf_hmc.geometry import Array, Scan
from sirf_hmc.model.measurement import Measurement, Source
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import GammaPrior, LogQuadraticPrior, Prior, as_prior
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.storage import to_recipe
from sirf_hmc.optimize.solvers import sgd, uniform_image
from sirf_hmc.optimize.survey import survey
from sirf_hmc.workflow.executors import Resources, single_threaded
from sirf_hmc.workflow.folder import RunFolder
from sirf_hmc.workflow.runner import Runner, resize
from sirf_hmc.workflow.settings import Settings, number_between, whole_number
from sirf_hmc.workflow.stretches import Job


def sample(
    operator: Any,
    counts: Any = None,
    *,
    background: Any = None,
    prior: Any = None,
    support: Any = "auto",
    regions: Any = None,
    weights: Any = None,
    precision: Any = None,
    output: str | Path | RunFolder | None = None,
    time_budget: float | None = None,
    executor: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: bool = True,
    warn: bool = True,
    **settings: Any,
) -> Ensemble:
    """Sample the images that fit `counts`, and say whether the chains converged.

    `operator` is an operator, or a function of no arguments that builds one in each worker.
    `support` is a mask, "auto", "body" or "all". `regions` are judged by the verdict. With an
    `output` folder the run is kept and can be resumed. `time_budget` is in seconds. An
    unconverged run gives a `ConvergenceWarning` unless `warn` is false. `settings`
    (chains, warmup, draws, seed, likelihood, boundary, preset, target_ess, replicas and more) are
    listed in docs/sampling.md.
    """
    chosen = Settings.resolve(**settings)
    prior = None if prior is None else as_prior(prior)
    resources = Resources(executor, scheduler, workers)
    _check_budget(time_budget)
    folder = output if isinstance(output, RunFolder | None) else RunFolder(output)
    if folder:
        folder.require_free()
    make_source = _source_factory(operator, counts, background, chosen, weights, precision)
    source = make_source()
    penalty = source.choose_prior(prior, chosen.prior)
    chosen = replace(chosen, prior=str(penalty))
    named = as_regions(regions, source.image_shape, source.grid)
    job, notes = _prepare(source, make_source, penalty, support, named, chosen, resources)
    store = Store(folder.ensemble.resolve() if folder else None)
    runner = Runner(job, source, store, folder, resources, is_factory(operator), progress)
    with folder.locked() if folder else nullcontext():
        if folder:
            folder.require_free()
        _create(store, job, source, runner.worker.posterior, named, notes, custom_weights=weights is not None)
        return _finish(runner, source, time_budget, warn)


def resume(
    output: str | Path | RunFolder,
    operator: Any = None,
    *,
    draws: int | None = None,
    target_ess: float | None = None,
    prior: Any = None,
    precision: Any = None,
    time_budget: float | None = None,
    executor: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: bool = True,
    warn: bool = True,
) -> Ensemble:
    """Go on with a run, to the same draws as if it had never stopped.

    `draws` (in all, for each chain) or `target_ess` extends it. What the file cannot store must be
    passed again: a SIRF `operator`, a `prior` that is a function or has a κ image, a `precision`.
    """
    folder = output if isinstance(output, RunFolder) else RunFolder(output)
    resources = Resources(executor, scheduler, workers)
    _check_budget(time_budget)
    Store.open(folder.path)
    with folder.locked():
        old = Ensemble(folder.path)
        settings, inputs = Settings(**old.settings), old.store.constants()
        if draws is not None and whole_number("draws", draws, 1) < old.planned_draws:
            raise InputError(f"draws is the total for each chain, and the run already has {old.planned_draws}")
        if draws is not None or target_ess is not None:
            settings = replace(settings, draws=draws or old.planned_draws, target_ess=target_ess)
        if prior is None and (settings.prior.endswith("function") or "kappa" in settings.prior):
            raise InputError("the run's prior is not stored with it: pass it as prior=")
        if old.header["has_precision"] and precision is None:
            raise InputError("the run's precision is not stored with it: pass it as precision=")
        # As a factory, a stored SIRF model goes on in worker processes, as it began.
        operator = partial(_itself, old.operator) if operator is None else operator
        make_source = _source_factory(
            operator, inputs.get("counts"), inputs.get("background"), settings, inputs.get("weights"), precision, True
        )
        source = make_source()
        penalty = source.choose_prior(prior, settings.prior)
        if source.image_shape != old.image_shape:
            raise InputError("the operator's image shape is not the run's, so the run cannot go on")
        job = Job(make_source, penalty, old.support, inputs["start"], settings)
        runner = Runner(job, source, old.store, folder, resources, is_factory(operator), progress)
        now, then = _signature(runner.worker.posterior, job.start), np.array(old.header["signature"])
        if str(penalty) != settings.prior or not np.allclose(now, then, rtol=1e-5, atol=0):
            raise InputError("the model, data or prior differ from those that the run began with, so it cannot go on")
        if settings != Settings(**old.settings):
            resize(old.store, settings.draws, target_ess=settings.target_ess)
        return _finish(runner, source, time_budget, warn)


def _itself(operator: Operator) -> Operator:
    return operator


def _check_budget(time_budget: float | None) -> None:
    if time_budget is not None:
        number_between("time_budget", time_budget, 0, math.inf)


def is_factory(operator: Any) -> bool:
    return callable(operator) and not isinstance(operator, Operator)


def _source_factory(
    operator: Any, counts: Any, background: Any, settings: Settings, weights: Any, precision: Any, whole: bool = False
) -> partial[Source]:
    """Something that pickles, if the operator is a factory. `whole` says that `background` is all of r."""
    counts, background, weights = (
        value if value is None or isinstance(value, Scan) or np.isscalar(value) else to_numpy(value)
        for value in (counts, background, weights)
    )
    return partial(_source, operator, counts, background, settings, weights, precision, whole)


def _source(
    operator: Any, counts: Any, background: Any, settings: Settings, weights: Any, precision: Any, whole: bool
) -> Source:
    operator = operator() if is_factory(operator) else operator
    if isinstance(operator, Source):
        given = not whole and any(value is not None for value in (counts, background, weights, precision))
        if not isinstance(operator, Measurement) and (given or settings.likelihood != "poisson"):
            raise InputError("an objective function fixes the counts, the background and the Poisson likelihood")
        return operator
    if counts is None:
        raise InputError("sample needs the counts, as in sample(operator, counts)")
    source = Measurement(operator, counts, background, settings.likelihood, settings.epsilon, weights, precision)
    if whole:
        if operator.background is not None and (operator.background > background * (1 + 1e-6)).any():
            raise InputError("the operator's background differs from the one that the run began with")
        source.background = background
    return source


def _prepare(
    source: Source,
    make_source: partial[Source],
    prior: Prior,
    support: Any,
    regions: Regions,
    settings: Settings,
    resources: Resources,
) -> tuple[Job, tuple[str, ...]]:
    keep = np.zeros(source.image_shape, bool)
    for voxels in regions.values():
        keep.flat[voxels] = True
    with single_threaded():
        found = survey(source, support, keep, threads=resources.cores)
        start = found.image[found.support]
        if settings.start == "sgd":
            fit = source.fit(found.support, resources.cores)
            bins = start.size if source.counts is None else source.counts.size
            start = to_numpy(sgd(fit.evaluate, uniform_image(fit), bins).x)
    return Job(make_source, prior, found.support, start, settings), source.notes + found.notes


def _signature(posterior: Posterior, start: Array) -> Array:
    """A few numbers that change if the model, the data or the prior do."""
    rng = np.random.default_rng(0)
    tensor = posterior.lattice.tensor
    x = (tensor(start) + posterior.quantum) * tensor(rng.uniform(0.2, 1.0, start.size))
    with single_threaded():
        energy, gradient = posterior.evaluate(x)
    probes = rng.random((4, start.size)) ** 8
    return np.array([energy, *(probes @ to_numpy((gradient * x).abs().to(torch.float64)))])


def _create(
    store: Store,
    job: Job,
    source: Source,
    posterior: Posterior,
    regions: Regions,
    notes: tuple[str, ...],
    custom_weights: bool,
) -> None:
    fit, sensitivity = posterior.fit, to_numpy(posterior.fit.sensitivity)
    signature = _signature(posterior, job.start)
    if not np.isfinite(signature).all():
        raise InputError("the likelihood or the prior is not finite at the starting image")
    recipe, arrays = to_recipe(source.operator)
    prior = getattr(job.prior, "added", job.prior)  # beside an objective function's own
    added = prior.shape if isinstance(prior, GammaPrior) else float(not isinstance(prior, LogQuadraticPrior))
    header = {
        "version": __version__,
        "settings": asdict(job.settings),
        "grid": asdict(source.grid) if source.grid else None,
        "operator": recipe,
        "regions": list(regions),
        "notes": notes,
        "voxels": job.start.size,
        "total_counts": float(job.start @ sensitivity if source.counts is None else source.counts.sum()),
        "counts_per_voxel": added,
        "unreachable_counts": fit.unreachable_counts,
        "unreachable_bins": fit.unreachable_bins,
        "has_precision": getattr(source, "precision", None) is not None,
        "signature": signature.tolist(),
    }
    constants = {"support": job.support, "start": job.start, "sensitivity": sensitivity}
    constants |= {f"regions/{index}": voxels for index, voxels in enumerate(regions.values())}
    constants |= {f"operator/{name}": values for name, values in arrays.items()}
    if source.counts is not None and source.background is not None:
        constants |= {"counts": source.counts, "background": source.background}
    if custom_weights and isinstance(source, Measurement):
        constants["weights"] = source.weights
    store.create(header, constants, job.settings.draws, sensitivity.dtype)


def _finish(runner: Runner, source: Source, time_budget: float | None, warn: bool) -> Ensemble:
    runner.run(time_budget)
    ensemble = Ensemble(runner.store, source.operator)
    if runner.folder:
        runner.folder.write_results(ensemble)
    if warn and not ensemble.converged:
        warnings.warn(str(ensemble.verdict), ConvergenceWarning, stacklevel=3)
    return ensemble
