"""Test the intervals on repeated simulated scans: their coverage, and simulation-based calibration."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc.analysis.calibration import Calibration, Repeat
from sirf_hmc.analysis.formulas import FORMULAS, Quantity
from sirf_hmc.analysis.quantities import evaluate
from sirf_hmc.analysis.regions import as_mask, as_regions
from sirf_hmc.arrays import non_negative, to_numpy
from sirf_hmc.ensemble.ensemble import Regions
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.priors import GammaPrior, as_prior
from sirf_hmc.operators.base import Operator
from sirf_hmc.workflow.executors import InlineExecutor, Resources, pack, unpack
from sirf_hmc.workflow.folder import STATE_VERSION, RunFolder, read_json, write_json
from sirf_hmc.workflow.progress import Bar
from sirf_hmc.workflow.sample import is_factory, sample
from sirf_hmc.workflow.settings import Settings, whole_number

RANK_DRAWS = 19  # evenly spaced, so that they are nearly independent; a rank is then 0 to 19


@dataclass(frozen=True, eq=False)
class _Experiment:
    """With no `truth`, each repeat draws its own from the gamma prior."""

    operator: Any
    truth: Array | None
    expected: Array | None
    background: Array
    support: Any
    regions: Regions
    quantities: tuple[Quantity, ...]
    prior: Any
    settings: Settings

    def repeat(self, number: int) -> Repeat:
        rng = np.random.default_rng([self.settings.seed, number])
        operator = self.operator() if is_factory(self.operator) else self.operator
        truth, expected = self.truth, self.expected
        if truth is None:
            truth = self.support * rng.gamma(self.prior.shape, 1 / self.prior.rate, self.support.shape)
        if expected is None:
            expected = _expected(operator, truth, self.background)
        settings: dict[str, Any] = asdict(self.settings) | {"prior": self.prior, "seed": int(rng.integers(2**32))}
        masks = {name: as_mask(voxels, truth.shape) for name, voxels in self.regions.items()}
        ensemble = sample(
            operator,
            rng.poisson(expected),
            background=self.background,
            support=self.support,
            regions=masks,
            workers=1,
            progress=False,
            warn=False,
            **settings,
        )
        rows = {}
        for quantity, answer in zip(self.quantities, evaluate(ensemble, self.quantities), strict=True):
            means = [truth.flat[self.regions[name]].mean(dtype=float) for name in quantity.regions]
            means += [truth[ensemble.support].mean(dtype=float)] * (quantity.kind == "density")
            true = float(FORMULAS[quantity.kind].value(self.regions[quantity.regions[0]].size, *means))
            spaced = answer.values.ravel()[np.linspace(0, answer.values.size - 1, RANK_DRAWS).astype(int)]
            row = [true, answer.mean, answer.sd, answer.lower, answer.upper, int((spaced < true).sum())]
            if not np.isfinite(row).all():
                raise InputError(f"{quantity.name} has no finite value: is a region outside the support, or empty?")
            rows[quantity.name] = row
        return Repeat(ensemble.converged, rows)

    def signature(self, operator: Operator) -> dict[str, Any]:
        """What must not change between a calibration and its resumption."""
        digest = hashlib.sha256()
        for values in (self.truth, self.support, self.background, *self.regions.values()):
            digest.update(values.tobytes() if isinstance(values, np.ndarray) else repr(values).encode())
        probe = np.random.default_rng(0).random(operator.image_shape) ** 8
        numbers = [float(operator.forward(probe).double().square().sum())]
        numbers += [] if self.expected is None else [float(np.square(self.expected).sum())]
        names = [quantity.name for quantity in self.quantities]
        exact = {"inputs": digest.hexdigest(), "quantities": names, "settings": asdict(self.settings)}
        return {"exact": json.loads(json.dumps(exact)), "close": numbers}


def _expected(operator: Operator, truth: Array, background: Array) -> Array:
    own = 0 if operator.background is None else operator.background
    return np.maximum(to_numpy(operator.forward(truth)).astype(float), 0) + background + own


def _run_repeat(packed: bytes, number: int) -> Repeat:
    return unpack(packed).repeat(number)


def calibrate(
    operator: Any,
    truth: Any,
    regions: Any,
    quantities: Sequence[Quantity] = (),
    *,
    repeats: int = 100,
    expected: Any = None,
    background: Any = 0,
    support: Any = "auto",
    prior: Any = None,
    output: str | Path | None = None,
    executor: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: bool = True,
    **settings: Any,
) -> Calibration:
    """Simulate `repeats` scans of `truth`, sample each, and see how often the intervals hold the truth.

    Every region's mean is tested, and any further `quantities`. `expected` replaces the projection
    of the truth, say with one from a finer grid. With `truth=None`, each repeat draws its image on
    the `support` from a proper gamma `prior`, and the ranks test the sampler itself. A calibration
    with an `output` folder goes on where it stopped when it is called again.
    """
    chosen, resources = Settings.resolve(**settings), Resources(executor, scheduler, workers)
    penalty = as_prior(chosen.prior if prior is None else prior)
    whole_number("repeats", repeats, 2)
    built = operator() if is_factory(operator) else operator
    named = as_regions(regions, built.image_shape, built.grid)
    if not named:
        raise InputError("calibration needs regions: give regions=, sphere= or box=")
    for name in {name for quantity in quantities for name in quantity.regions} - set(named):
        raise InputError(f"there is no region {name!r}; the regions are {', '.join(named)}")
    if not isinstance(support, str):
        support = non_negative(support, built.image_shape, "the support") != 0
    if truth is None:
        if not (isinstance(penalty, GammaPrior) and penalty.rate > 0 and chosen.likelihood == "poisson"):
            raise InputError("ranks need the Poisson likelihood and a proper prior, such as gamma:shape=2,rate=0.5")
        support = np.ones(built.image_shape, bool) if isinstance(support, str) else support
    else:
        truth = non_negative(truth, built.image_shape, "the phantom")
    experiment = _Experiment(
        operator,
        truth,
        None if expected is None else non_negative(expected, built.data_shape, "the expected counts"),
        non_negative(background, built.data_shape, "the background"),
        support,
        named,
        tuple({q.name: q for q in (*(Quantity("mean", (name,)) for name in named), *quantities)}.values()),
        penalty,
        replace(chosen, prior=str(penalty)),
    )
    if not (built.thread_safe or is_factory(operator) or resources.external):
        resources = Resources(workers=1)  # a SIRF model cannot be sent to another process
    folder = None if output is None else RunFolder(output)
    if folder:
        folder.require_free()
    with folder.locked() if folder else nullcontext():
        done = _load(folder, experiment.signature(built), repeats) if folder else {}
        _run(experiment, [n for n in range(repeats) if n not in done], done, folder, resources, progress)
        result = Calibration.of([done[n] for n in range(repeats)], asdict(experiment.settings), truth is None)
        if folder:
            write_json(folder.path / "calibration.json", result.as_dict())
    return result


def _load(folder: RunFolder, signature: dict[str, Any], repeats: int) -> dict[int, Repeat]:
    plan = folder.state / "calibration-plan.json"
    if plan.exists():
        old = read_json(plan)
        same = old["exact"] == signature["exact"] and len(old["close"]) == len(signature["close"])
        if not (same and np.allclose(old["close"], signature["close"], rtol=1e-5, atol=0)):
            raise InputError(f"{folder.path} holds a calibration with other inputs or settings; choose another folder")
    elif (folder.path / "calibration.json").exists():
        raise InputError(f"{folder.path / 'calibration.json'} would be overwritten; choose another folder")
    else:
        write_json(plan, {"format_version": STATE_VERSION, **signature})
    paths = {number: folder.state / f"repeat-{number}.json" for number in range(repeats)}
    stored = {number: read_json(path) for number, path in paths.items() if path.exists()}
    return {number: Repeat(values["converged"], values["rows"]) for number, values in stored.items()}


def _run(
    experiment: _Experiment,
    numbers: list[int],
    done: dict[int, Repeat],
    folder: RunFolder | None,
    resources: Resources,
    progress: bool,
) -> None:
    if not numbers:
        return
    bar = Bar(desc="repeats", total=len(numbers) + len(done), initial=len(done), disable=not progress, mininterval=5)
    with resources.processes(len(numbers)) as executor, bar:
        here = isinstance(executor, InlineExecutor)
        packed = b"" if here else pack(experiment)
        running: dict[Future, int] = {}
        while numbers or running:
            while numbers and len(running) < (1 if here else 256):
                number = numbers.pop(0)
                task = (experiment.repeat,) if here else (_run_repeat, packed)
                running[executor.submit(*task, number)] = number
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number = running.pop(future)
                done[number] = future.result()
                if folder:
                    values = {"format_version": STATE_VERSION, **done[number]._asdict()}
                    write_json(folder.state / f"repeat-{number}.json", values)
                bar.update()
