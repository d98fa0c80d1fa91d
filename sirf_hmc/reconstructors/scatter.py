"""Scatter by transport, for a SIRF script."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sirf_hmc.arrays import non_negative
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array, Scan
from sirf_hmc.operators.sirf.spect import FastSPECTModel
from sirf_hmc.pilot.reconstruction import Placement
from sirf_hmc.pilot.scatter import piloted
from sirf_hmc.workflow.executors import Resources, single_threaded

if TYPE_CHECKING:
    from sirf.STIR import AcquisitionData


def scan_with_scatter(model: FastSPECTModel, counts: Array, measured: Array | None = None) -> Scan:
    operator, peak = model.operator, model.photopeak
    if peak is None or operator.attenuation is None:
        raise InputError("the scatter needs a FastSPECTModel that was given mu=, nuclide= and window=")
    counts = non_negative(counts, model.geometry.shape, "the counts", np.float32)
    scan = Scan(counts, model.geometry, None, model.windows[0], model.windows, measured=measured, others=model.others)
    placement, threads = Placement(scan, lambda *_: operator, np.ones(len(counts))), Resources().cores
    with single_threaded():
        return piloted([placement], model.grid, operator.attenuation, peak, threads=threads)[0][0]


def estimate_scatter(model: FastSPECTModel, data: AcquisitionData) -> AcquisitionData:
    """The scatter in a SPECT scan, by transport from a pilot reconstruction.

    Args:
        model: One that was given `mu`, `nuclide` and `window`.
        data: The photopeak's counts.

    Returns:
        The expected counts of scatter, for `set_background_term` of any acquisition model.
    """
    if not isinstance(model, FastSPECTModel):
        raise InputError(f"the scatter needs a FastSPECTModel, not {type(model).__name__}")
    scan = scan_with_scatter(model, model.views(data))
    for caution in scan.cautions:
        log.warning("%s", caution)
    assert scan.background is not None
    return model.acquisition(scan.background)
