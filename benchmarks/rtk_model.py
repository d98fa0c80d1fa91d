"""One of our SPECT models as RTK's Zeng projector, whose gantry turns about its y axis."""

from __future__ import annotations

from typing import Any

import numpy as np

from sirf_hmc import SPECTProjector


class Zeng:
    def __init__(self, operator: SPECTProjector) -> None:
        import itk

        self.itk, self.operator, scan = itk, operator, operator.geometry
        self.geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
        for angle, radius in zip(scan.angles, scan.radii, strict=True):
            self.geometry.AddProjection(radius, 0, (angle + 180) % 360)
        self.mu = self._image(operator.mu.transpose(1, 0, 2) / 10)

    def _image(self, values: Any) -> Any:
        image, size = (
            self.itk.image_from_array(np.ascontiguousarray(values, np.float32)),
            self.operator.geometry.bin_size,
        )
        image.SetSpacing([size] * 3)
        image.SetOrigin([-(n - 1) / 2 * size for n in values.shape[::-1]])
        return image

    def _run(self, kind: Any, shape: tuple[int, ...], values: Any) -> np.ndarray:
        step = kind.New()
        for number, image in enumerate((self._image(np.zeros(shape)), self._image(values), self.mu)):
            step.SetInput(number, image)
        step.SetGeometry(self.geometry)
        step.SetSigmaZero(self.operator.psf[0])
        step.SetAlpha(self.operator.psf[1])
        step.Update()
        return self.itk.array_from_image(step.GetOutput())

    def forward(self, image: Any) -> np.ndarray:
        kind, shape = self.itk.RTK.ZengForwardProjectionImageFilter, self.operator.data_shape
        return self._run(kind, shape, np.transpose(image, (1, 0, 2))) / self.operator.geometry.bin_size

    def backward(self, counts: Any) -> np.ndarray:
        z, y, x = self.operator.image_shape
        return self._run(self.itk.RTK.ZengBackProjectionImageFilter, (y, z, x), np.asarray(counts)).transpose(1, 0, 2)
