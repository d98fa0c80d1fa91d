"""A run for other programs: as the contents of summary.json, and for ArviZ."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sirf_hmc.ensemble.series import Estimate, arviz
from sirf_hmc.ensemble.stored import StoredRun
from sirf_hmc.ensemble.verdict import Evidence, Verdict
from sirf_hmc.geometry import Array


def summary(
    run: StoredRun,
    evidence: Evidence,
    verdict: Verdict,
    watched: Mapping[str, Estimate],
    sampled: Mapping[str, Estimate],
) -> dict[str, Any]:
    header, progress, stats = run.header, evidence.progress, evidence.stats
    chains, draws = stats["virial"].shape
    # Nothing was estimated in a region wholly outside the support; 0 ± 0 would claim otherwise.
    regions = {name: watched.get(name, Estimate.of(np.empty(0))).as_dict() for name in run.regions}
    tempering = None
    if run.settings["replicas"] > 1:
        tempering = {name: progress[name].mean(axis=0).tolist() for name in ("temperatures", "swap_rates")}
        tempering["round_trips"] = int(progress["round_trips"].sum())
        tempering["replicas_needed"] = int(progress["replicas_needed"].max())
    activity = {key: value for key, value in (header["activity"] or {}).items() if key != "gains"}
    sizes, r_hats = np.array([(voxel.ess, voxel.r_hat) for voxel in evidence.voxels] or [(0, np.inf)]).T
    return {
        "format_version": 1,
        "converged": verdict.converged,
        "fits": verdict.fits,
        "trusted": verdict.trusted,
        "reasons": list(verdict.reasons),
        "misfits": list(verdict.misfits),
        "warnings": list(verdict.warnings),
        "exact": evidence.exact,
        "virial": float(stats["virial"].mean()),
        "gradients": dict(zip(("warmup", "sampling"), progress["gradients"].sum(axis=0).tolist(), strict=True)),
        "regions": regions,
        "parameters": {title: estimate.as_dict() for title, estimate in sampled.items()},
        **({"cut_parameters": header["cut"]} if header["cut"] else {}),
        **({"hot_spots": header["layers"]["hot_spots"]} if header["layers"] else {}),
        **({"activity": activity | {"reference_time": run.reference_time}} if activity else {}),
        "subsets": np.maximum(progress.get("subsets", np.ones(chains, int)), 1).tolist(),
        "voxels": {
            "checked": len(evidence.voxels),
            "lowest_ess": float(sizes.min()),
            "median_ess": float(np.median(sizes)),
            "highest_r_hat": float(r_hats.max()) if np.isfinite(r_hats).all() else None,
        },
        "draws_per_chain": draws,
        "acceptance": float(stats["acceptance"].mean()),
        "divergences": int(stats["diverging"].sum()),
        "tempering": tempering,
        "chain_seconds": float(progress["seconds"].sum()),
        "gpu_seconds": float(np.sum(progress.get("gpu_seconds", 0))),
        "support_voxels": run.voxels,
        "n_over_y": run.voxels / header["total_counts"],
        "total_counts": header["total_counts"],
        "unreachable_counts": header["unreachable_counts"],
        "settings": run.settings,
        "version": header["version"],
    }


def inference_data(evidence: Evidence, watched: Mapping[str, Estimate], others: Mapping[str, Array]) -> Any:
    """With cut parameters, "conditional" has the regions as the chains made them: judge the mixing by that."""
    posterior = {"region": np.stack([estimate.values for estimate in watched.values()], axis=-1)}
    if any(estimate.conditional is not None for estimate in watched.values()):
        posterior["conditional"] = np.stack([estimate.trace for estimate in watched.values()], axis=-1)
    labels = {"coords": {"name": list(watched)}, "dims": {name: ["name"] for name in posterior}}
    stats = {
        "lp": -evidence.stats["energy"],
        "acceptance_rate": evidence.stats["acceptance"],
        "diverging": evidence.stats["diverging"] > 0,
        "n_steps": evidence.stats["gradients"],
        **{name: evidence.stats[name] for name in ("step_size", "virial")},
    }
    az, groups = arviz(), {"posterior": posterior | dict(others), "sample_stats": stats}
    data = az.from_dict(**groups, **labels) if az.__version__.startswith("0.") else az.from_dict(groups, **labels)
    data.attrs["exact"] = int(evidence.exact)
    return data
