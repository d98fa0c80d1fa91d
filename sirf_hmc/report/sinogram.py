"""A look at the raw counts, where a wrong view order or patient motion shows as a break."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from sirf_hmc.geometry import Scan


def sinogram_figure(scan: Scan) -> Figure:
    angles = np.array(scan.geometry.angles)
    order = np.argsort(angles, kind="stable")
    counts, row = scan.counts[order], int(scan.counts.sum(axis=(0, 2)).argmax())
    figure = Figure(figsize=(12, 4), layout="constrained")
    panels = (
        (scan.counts[0], f"Projection at {angles[0]:g}°", "bin", "row"),
        (counts[:, row], f"Sinogram of row {row}", "bin", "angle (degrees)"),
        (counts.sum(axis=2), "Linogram", "row", "angle (degrees)"),
    )
    ticks = np.unique(np.linspace(0, angles.size - 1, 7).astype(int))
    for axes, (values, title, across, down) in zip(figure.subplots(1, 3), panels, strict=True):
        figure.colorbar(axes.imshow(values, cmap="magma", aspect="auto", interpolation="nearest"), label="counts")
        axes.set(title=title, xlabel=across, ylabel=down)
        if down != "row":
            axes.set_yticks(ticks, [f"{angle:.0f}" for angle in angles[order][ticks]])
    return figure
