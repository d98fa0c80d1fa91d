"""What the page's slice viewer needs, as JSON: a byte for each voxel, deflated."""

from __future__ import annotations

import base64
import zlib
from typing import Any

import matplotlib
import numpy as np

from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.geometry import Array
from sirf_hmc.report.planes import COLOURS, Display, Layer, posterior_layers


def viewer_data(ensemble: Ensemble, display: Display) -> dict[str, Any]:
    regions = [
        {
            "name": name,
            "colour": COLOURS[number % len(COLOURS)],
            "centre": display.centre(voxels),
            "bits": _packed(np.packbits(display.mask(voxels), bitorder="little")),
        }
        for number, (name, voxels) in enumerate(display.regions.items())
    ]
    return {
        "shape": display.index.shape,
        "spacing": display.spacing,
        "affine": display.affine[:3].tolist(),
        "unit": "mm" if display.in_mm else "(index)",
        "focus": display.focus,
        "planes": [plane._asdict() for plane in display.planes],
        "layers": [_layer(layer, ensemble, display) for layer in posterior_layers(ensemble)],
        "regions": regions,
    }


def _layer(layer: Layer, ensemble: Ensemble, display: Display) -> dict[str, Any]:
    """Code 0 is outside the support. The rest follow the value's square root, so cold areas keep their detail."""
    largest = float(layer.image.max()) or 1.0
    codes = np.where(display.support, 1 + np.rint(254 * np.sqrt(display.show(layer.image) / largest)), 0)
    return {
        "name": layer.name,
        "largest": largest,
        "top": layer.top(ensemble.support),
        "colours": matplotlib.colormaps[layer.colours](np.arange(256), bytes=True)[:, :3].tolist(),
        "codes": _packed(codes.astype(np.uint8)),
    }


def _packed(values: Array) -> str:
    return base64.b64encode(zlib.compress(values.tobytes())).decode()
