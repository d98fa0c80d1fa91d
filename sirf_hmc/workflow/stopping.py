"""When a run has enough draws. That depends on the draws alone, so a resumed run stops where an unbroken one does."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from sirf_hmc.analysis.added import Added
from sirf_hmc.analysis.quantities import evaluate
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.ensemble.soundness import LARGE_IMAGE
from sirf_hmc.ensemble.store import Store
from sirf_hmc.ensemble.verdict import LONGER, unmixed
from sirf_hmc.settings import Settings

MANY_BINS = 4_000_000  # a gradient then costs as much as a large image's
HOPELESS = 50  # draws for each effective one, beyond which a goal is given up
# A row is known well enough when it is worth so many independent draws: its Monte Carlo error is then 7% of its sd.
ENOUGH, FIRST_LOOK, SHORTEST_CHAIN = 200, 300, 50


def first_draws(settings: Settings, given: Mapping[str, Any], voxels: int, bins: int) -> int:
    """A large run that is given no length begins with fewer draws than the default, which is then only its most."""
    small = voxels < LARGE_IMAGE and bins < MANY_BINS
    if small or {"draws", "target_ess"} & set(given) or settings.boundary != "smooth":
        return settings.draws
    return max(math.ceil(FIRST_LOOK / settings.chains), SHORTEST_CHAIN)


def next_size(ensemble: Ensemble) -> int | None:
    """How many draws each chain needs for the goal; None when it is met or out of reach."""
    goal, draws, most = ensemble.settings["target_ess"], ensemble.draws_per_chain, ensemble.header.get("most_draws")
    if goal is None and draws >= (most or 0):
        return None
    added = Added.readable(ensemble)[0]
    rows = [*(Quantity("mean", (name,)) for name in added.regions), *added.quantities]
    answers = evaluate(ensemble, rows, ensemble.regions | added.regions) if rows else []
    estimates = ensemble.judged | {answer.name: answer for answer in answers if math.isfinite(answer.mean)}
    # Whatever the verdict would ask more draws for, such as the tails, is part of the goal.
    settled = LONGER not in ensemble.verdict.remedies and not any(unmixed(estimates))
    if goal is None:
        own = (one for name, one in estimates.items() if name not in ensemble.sampled and one.sd > 0)
        least = min(((one.sd / one.mcse) ** 2 for one in own), default=ENOUGH)
        # Each look is a further chance to pass by luck, so they are kept few.
        factor = min(max(ENOUGH / max(least, 1), 1.25), 2)
        return None if least >= ENOUGH and settled else min(math.ceil(draws * factor), most or 0)
    least = min(estimate.ess for estimate in estimates.values())
    if (least >= goal and settled) or draws * ensemble.chains >= HOPELESS * max(goal, 100):
        return None
    # A short chain's effective draws are a noisy guide, and a look costs less than the draws that a long step wastes.
    return math.ceil(draws * min(max(1.03 * goal / max(least, 1), 1.1), 1.6))


def resize(store: Store, draws: int, **goal: Any) -> None:
    """Make room for `draws` in each chain. A `goal` of the user's takes the place of the default one."""
    header = store.header()
    header["settings"] |= {"draws": draws, **goal}
    if goal:
        header.pop("most_draws", None)
    with store.reading() as h5:
        dtype = h5["draws"].dtype
    store.create(header, store.constants(), draws, dtype)
