"""One image with no error bar, by MLEM or SGD."""

from __future__ import annotations

import numpy as np

from sirf_hmc import defaults
from sirf_hmc.arrays import Values, to_numpy
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.operators.base import Operator
from sirf_hmc.optimize.solvers import mlem, sgd, uniform_image
from sirf_hmc.pilot.image import ITERATIONS, pilot_image


def reconstruct(
    operator: Operator,
    counts: Values,
    method: str = "mlem",
    iterations: int | None = None,
    *,
    background: Values | None = None,
    support: Values | str = "all",
    likelihood: str | None = None,
    epsilon: float = defaults.EPSILON,
    bin_mask: Values | None = None,
    trust_frame: bool = False,
) -> Array:
    """Make one image, with no error bar.

    Args:
        operator: The forward model.
        counts: An array, or a `Scan`, which brings its scatter estimate and its dead bins.
        method: "mlem" or "sgd".
        iterations: By default, the paper's stopping rule decides.
        background: Further expected counts.
        support: A mask, "all", "auto" or "body".
        likelihood: For SGD: "chi2", the default, or "poisson".
        epsilon: χ² weights are 1/(y + epsilon).
        bin_mask: Zero in further bins to leave out.
        trust_frame: Accept a map or a support from another DICOM frame of reference than the scan's.

    Returns:
        The image, in counts a view for an unattenuated voxel.
    """
    if method not in ("mlem", "sgd"):
        raise InputError(f"the method must be mlem or sgd, not {method!r}")
    if method == "mlem" and likelihood not in (None, "poisson"):
        raise InputError("MLEM fits the Poisson likelihood only; use the sgd method for chi2")
    if iterations is not None and iterations < 1:
        raise InputError(f"iterations must be 1 or more, not {iterations}")
    data = DataSet(
        operator, counts, background, likelihood or "chi2", epsilon, bin_mask=bin_mask, trust_frame=trust_frame
    )
    automatic, frame = isinstance(support, str) and support != "all", "" if trust_frame else data.reference.frame
    found = pilot_image(data, support, iterations=ITERATIONS * automatic, frame=frame)
    for note in data.notes + found.notes:
        log.warning("%s", note)
    mask, bins = found.support, data.counts.size if data.measured is None else int(data.measured.sum())
    fit = data.term(mask)
    if fit.unreachable_counts:
        log.warning(f"{fit.unreachable_counts:g} counts in {fit.unreachable_bins} bins are out of the model's reach.")
    solution = (
        mlem(fit, bins, iterations) if method == "mlem" else sgd(fit.evaluate, uniform_image(fit), bins, iterations)
    )
    if iterations is None:
        log.info(f"{'Settled' if solution.settled else 'Still changing'} after {solution.iterations} iterations.")
    image = np.zeros(operator.image_shape, to_numpy(solution.x).dtype)
    image[mask] = to_numpy(solution.x)
    return image
