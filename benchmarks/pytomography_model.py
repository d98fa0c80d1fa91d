"""One of our SPECT models in PyTomography's terms: cm, images (x, y, z) and scans (view, bin, row)."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from sirf_hmc import SPECTProjector


def to_object(image: Any) -> torch.Tensor:
    return torch.tensor(np.ascontiguousarray(np.asarray(image, np.float32).T))


def to_projections(counts: Any) -> torch.Tensor:
    return torch.tensor(np.ascontiguousarray(np.asarray(counts, np.float32).transpose(0, 2, 1)))


def system_matrix(operator: SPECTProjector) -> Any:
    from pytomography.metadata.SPECT import SPECTObjectMeta, SPECTProjMeta, SPECTPSFMeta
    from pytomography.projectors.SPECT import SPECTSystemMatrix
    from pytomography.transforms.SPECT import SPECTAttenuationTransform, SPECTPSFTransform

    geometry, (sigma0, slope) = operator.geometry, operator.psf or (0, 0)
    size = geometry.bin_size / 10
    angles, radii = (np.array(geometry.angles) + 180) % 360, np.array(geometry.radii) / 10
    transforms = [
        SPECTAttenuationTransform(to_object(operator.mu)),
        SPECTPSFTransform(SPECTPSFMeta((slope, sigma0 / 10))),
    ]
    objects = SPECTObjectMeta([size] * 3, list(operator.image_shape[::-1]))
    return SPECTSystemMatrix(
        transforms, [], objects, SPECTProjMeta((geometry.bins, geometry.rows), [size] * 2, angles, radii)
    )


def mismatch(ours: Any, theirs: torch.Tensor) -> float:
    """The relative L2 difference of two projections, which shows that both did the same job."""
    return float((to_projections(ours) - theirs).norm() / theirs.norm())
