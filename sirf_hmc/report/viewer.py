"""What the page's slice viewer needs, as JSON: volumes, deflated."""

from __future__ import annotations

import base64
import zlib
from typing import Any

import matplotlib
import numpy as np

from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.geometry import Array
from sirf_hmc.report.body import SKIN
from sirf_hmc.report.planes import COLOURS, FUSION, Display, Layer, posterior_layers


def viewer_data(ensemble: Ensemble, display: Display) -> dict[str, Any]:
    layers = posterior_layers(ensemble)
    regions = [
        {
            "name": name,
            "colour": COLOURS[number % len(COLOURS)],
            "centre": display.centre(voxels),
            "bits": _bits(display.mask(voxels)),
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
        "fwhm": display.fwhm,
        "fusion": FUSION,
        "skin": SKIN,
        "support": _bits(display.support),
        "trusted": _bits(display.show(display.trusted)),
        "anatomy": None if display.anatomy is None else _packed(display.anatomy),
        "layers": [_layer(layer, display) for layer in layers],
        # The page works out the relative sd, which saves a third of its size.
        "volumes": [_floats(display.show(layer.image)[display.support]) for layer in layers[:2]],
        "regions": regions,
    }


def _layer(layer: Layer, display: Display) -> dict[str, Any]:
    return {
        "name": layer.name,
        "smoothed": layer.smoothed,
        "fused": layer.fused,
        "top": layer.shown(display, display.fwhm)[1],
        "colours": matplotlib.colormaps[layer.colours](np.arange(256), bytes=True)[:, :3].tolist(),
    }


def _floats(values: Array) -> str:
    """The top two bytes of each float32: within 0.4% at any size, so nothing clips and cold areas keep their detail.

    All the first bytes go before the second ones, which deflates better.
    """
    rounded = values.astype(np.float32).view(np.uint32) + 0x8000
    return _packed(np.stack([rounded >> 24, rounded >> 16]).astype(np.uint8))


def _bits(mask: Array) -> str:
    return _packed(np.packbits(mask, bitorder="little"))


def _packed(values: Array) -> str:
    return base64.b64encode(zlib.compress(values.tobytes())).decode()
