"""The counts that an activity image should give, in the geometry of a scan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sirf_hmc.arrays import non_negative, to_numpy
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array, Scan
from sirf_hmc.io import check_covers, read_image, values_on
from sirf_hmc.model.support import body_outline
from sirf_hmc.operators.base import Operator
from sirf_hmc.physics.emissions import LINES
from sirf_hmc.physics.transport import Body, Transport
from sirf_hmc.pilot.scatter import PHOTONS
from sirf_hmc.pilot.whole_body import lengthened, slices_beyond
from sirf_hmc.workflow.executors import Resources
from sirf_hmc.workflow.files import ModelFiles


class Projected(NamedTuple):
    """An image in a scan's model.

    Attributes:
        scan: With any background that was given.
        values: The image on the scan's grid.
        operator: Builds the projector.
        scatter: The counts that the projector leaves out, from scatter and from beyond the rows; 0 without transport.
    """

    scan: Scan
    values: Array
    operator: Callable[[], Operator]
    scatter: Array | float


def around(files: ModelFiles, image: str | Path) -> Projected:
    """With transport, the image may be longer than the camera's rows. One value of mu fills the image's own outline."""
    scan, activity = files.read(), read_image(image)
    grid, source = scan.geometry.grid, files.map_source()
    # Voxel values are counts, so a change of voxel size would change their meaning.
    if not np.allclose(sorted(activity.grid.spacing), sorted(grid.spacing), rtol=1e-4):
        raise InputError(f"the image's grid ({activity.grid}) does not match the scan's ({grid})")
    total = non_negative(activity, activity.shape, "the image").sum()
    values = values_on(activity, grid, files.frame(scan))
    outline = body_outline(values) if values.any() else np.zeros(grid.shape, bool)
    attenuation = files.map_on(scan, grid, source, body=outline)
    if attenuation is not None:
        for caution in attenuation.cautions:
            log.warning("%s", caution)
        check_covers(attenuation.values, outline)
    mu = None if attenuation is None else attenuation.values
    peak, extra = files.photopeak(scan, mu, source)[0], slices_beyond(grid)
    whole = values_on(activity, grid.slices(-extra, grid.shape[0] + 2 * extra), files.frame(scan)) if peak else values
    if not np.isclose(whole.sum(dtype=float), total, rtol=1e-3):
        raise InputError(f"the image's grid ({activity.grid}) does not match the scan's ({grid}): activity is cut")
    if peak is None or attenuation is None:
        return Projected(scan, values, files.factory(scan, mu), 0.0)
    longer = lengthened(attenuation, files.map_beyond(scan, grid, extra, source), extra)
    body = Body.of(longer, grid.spacing, peak.energy, peak.coherent)
    transport = Transport(LINES[peak.nuclide], peak.camera, [scan.window], Resources().cores)
    counts = transport.counts(whole, body, scan.geometry, PHOTONS[1])
    scatter = (counts.scattered + counts.other_core + counts.other_tails)[0]
    whole[extra:-extra] = 0
    if whole.any():
        wider = files.factory(scan, longer, scan.geometry.cropped(-extra, scan.geometry.rows + extra))()
        scatter += to_numpy(wider.forward(whole))[:, extra:-extra]
    return Projected(scan, values, files.factory(scan, mu), scatter)


def projected(files: ModelFiles, image: str | Path) -> Scan:
    scan, values, operator, scatter = around(files, image)
    counts = to_numpy(operator().forward(values)) + scatter
    return replace(scan, counts=counts if scan.background is None else counts + scan.background, background=None)
