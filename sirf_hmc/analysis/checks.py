"""The model checks that every report shows, on as many draws as a small share of the run's cost buys."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from scipy import ndimage

from sirf_hmc.analysis.cache import cached
from sirf_hmc.analysis.fit import Predictive, predictive_check
from sirf_hmc.analysis.variance import DataVisible, backprojected_chi2, data_visible, residual_backprojection
from sirf_hmc.arrays import LARGE
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.geometry import Array
from sirf_hmc.operators.pet.events import EventProjector

GRADIENTS_PER_DRAW_CHECKED = 150  # checking one draw costs under two gradients
FEWEST, MOST = 16, 128


class Checks(NamedTuple):
    predictive: Predictive
    data_visible: DataVisible
    residual: Array
    chi2_map: Array
    by_data_set: Mapping[str, Predictive] = {}  # `predictive` is the first of them


def object_mask(ensemble: Ensemble) -> Array:
    """The support less its air, where nearly empty bins have huge weights and would rule any average."""
    smooth = ndimage.gaussian_filter(ensemble.mean(), 1.0)
    return ensemble.support & (smooth >= smooth[ensemble.support].mean() / 2)


def model_checks(ensemble: Ensemble) -> Checks:
    """Kept in the run's folder, so they can be read again without the operator."""
    listed = [one["name"] for one in ensemble.header["data_sets"] if one["operator"]["kind"] == EventProjector.kind]
    observed = ensemble.observed | {name: {"counts": ensemble.binned[name][0].counts} for name in listed}
    flag = ensemble.flag
    prefixes = {name: f"{number or ''}predictive " for number, name in enumerate(observed)}
    large = bool(listed) or any(arrays["counts"].size > LARGE for arrays in observed.values())

    def compute() -> dict[str, Any]:
        draws = min(max(sum(ensemble.gradients.values()) // GRADIENTS_PER_DRAW_CHECKED, FEWEST), MOST)
        draws = FEWEST if large else draws
        checks = {prefixes[name]: predictive_check(ensemble, draws=draws, data_set=name)._asdict() for name in observed}
        visible = data_visible(ensemble, object_mask(ensemble), draws=draws, probes=FEWEST)
        return {
            **{prefix + name: check[name] for prefix, check in checks.items() for name in Predictive._fields[1:-2]},
            **{f"visible {name}": value for name, value in visible._asdict().items() if name != "flag"},
            "residual": residual_backprojection(ensemble).image,
            "chi2_map": backprojected_chi2(ensemble),
        }

    # Two more sinograms on disk are not worth what they save, if the run can rebuild its own operator.
    portable = all(record["operator"].get("portable") for record in ensemble.header["data_sets"])
    values = compute() if large and portable else cached(ensemble, "checks", compute)

    def group(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}

    fits = {
        name: Predictive(
            arrays["counts"] * arrays["measured"] if "measured" in arrays else arrays["counts"],
            flag=flag,
            measured=arrays.get("measured"),
            **group(prefixes[name]),
        )
        for name, arrays in observed.items()
    }
    visible = DataVisible(flag=flag, **group("visible "))
    return Checks(next(iter(fits.values())), visible, values["residual"], values["chi2_map"], fits)
