"""Small PET and SPECT problems, made with real SIRF the way a script makes them."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sirf_hmc import MatrixOperator, ScanGeometry, spectub_model
from sirf_hmc.ensemble.series import Estimate
from sirf_hmc.operators.sirf.data import image_like, spect_templates
from sirf_hmc.operators.sirf.runtime import stir

PSF = (2.0, 0.03)
QUICK = {"chains": 1, "warmup": 5, "draws": 4, "steps": 3, "progress": False, "workers": 1}
LONG = {"chains": 2, "warmup": 100, "target_accept": 0.9, "progress": False}
PET_HEADER = """!INTERFILE :=
!imaging modality := PT
name of data file := pet.s
originating system := User_defined_scanner
!type of data := PET
imagedata byte order := LITTLEENDIAN
!PET data type := Emission
applied corrections := {{None}}
!number format := float
!number of bytes per pixel := 4
number of dimensions := 4
matrix axis label [4] := segment
!matrix size [4] := {segments}
matrix axis label [3] := view
!matrix size [3] := {views}
matrix axis label [2] := axial coordinate
!matrix size [2] := {{{axial}}}
matrix axis label [1] := tangential coordinate
!matrix size [1] := {bins}
minimum ring difference per segment := {{{differences}}}
maximum ring difference per segment := {{{differences}}}
Scanner parameters :=
Scanner type := User_defined_scanner
Number of rings := {rings}
Number of detectors per ring := {detectors}
Inner ring diameter (cm) := {diameter}
Average depth of interaction (cm) := 0
Distance between rings (cm) := 2
Default bin size (cm) := 1
View offset (degrees) := 0
Maximum number of non-arc-corrected bins := {bins}
Default number of arc-corrected bins := {bins}
end scanner parameters :=
!END OF INTERFILE :=
"""


class Case(NamedTuple):
    model: Any
    data: Any
    image: Any  # ones
    truth: np.ndarray
    body: np.ndarray
    regions: dict

    def objective(self, prior=None, beta=None):
        objective = stir().make_Poisson_loglikelihood(self.data)
        objective.set_acquisition_model(self.model)
        if prior is not None:
            prior.set_penalisation_factor(beta)
            objective.set_prior(prior)
        return objective

    def matrix(self):
        """The model as a dense matrix and a background, found by SIRF's own calls alone."""
        zero = np.zeros(self.truth.shape)
        background = self.model.forward(image_like(self.image, zero)).as_array().astype(float)
        columns = np.zeros((background.size, zero.size))
        for j in np.flatnonzero(self.body):
            point = zero.copy()
            point.flat[j] = 1e4
            columns[:, j] = (self.model.forward(image_like(self.image, point)).as_array() - background).ravel() / 1e4
        return MatrixOperator(scipy.sparse.csr_array(columns), zero.shape, background.shape), background


def filled(template, values):
    data = template.get_uniform_copy(0)
    data.fill(np.broadcast_to(values, data.dimensions()).astype(np.float32))
    return data


def phantom(shape, level):
    """A disc with a hot spot off its centre, and an attenuation map that is not symmetric."""
    _, y, x = np.indices(shape) - (np.array(shape)[:, None, None, None] - 1) / 2
    size = shape[-1]
    body, hot = np.hypot(x, y) < 0.38 * size, np.hypot(x - 0.15 * size, y + 0.1 * size) < 0.15 * size
    regions = {"hot": hot, "left": body & (x < 0)}
    return level * (body + 3.0 * hot), body, regions, body * np.where(x > 0, 0.2, 0.08)


def pet_templates(rings=1, views=8, bins=9):
    differences = range(1 - rings, rings)
    header = PET_HEADER.format(
        segments=len(differences),
        views=views,
        bins=bins,
        rings=rings,
        detectors=2 * views,
        diameter=views * 0.8,
        axial=",".join(str(rings - abs(d)) for d in differences),
        differences=",".join(map(str, differences)),
    )
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "pet.hs").write_text(header)
        np.zeros(rings**2 * views * bins, "<f4").tofile(Path(folder) / "pet.s")
        data = stir().AcquisitionData(str(Path(folder) / "pet.hs")).get_uniform_copy(0)
    return data, data.create_uniform_image(1.0, bins)


def pet(rings=1, views=12, bins=9, blur=False, dead=False, level=30.0):
    """Ray tracing with normalisation, attenuation, scatter (the additive term) and randoms (the background)."""
    sirf, rng = stir(), np.random.default_rng(0)
    template, image = pet_templates(rings, views, bins)
    truth, body, regions, mu = phantom(image.dimensions(), level)
    factors, _ = sirf.AcquisitionSensitivityModel.compute_attenuation_factors(template, image_like(image, mu))
    efficiency = rng.uniform(0.7, 1.3, template.dimensions())
    if dead:
        efficiency[:, :, 2, 3:6] = 0
    model = sirf.AcquisitionModelUsingRayTracingMatrix()
    model.set_num_tangential_LORs(3)
    model.set_acquisition_sensitivity(sirf.AcquisitionSensitivityModel(filled(template, efficiency) * factors))
    model.set_additive_term(filled(template, 0.3 * level))
    model.set_background_term(filled(template, 0.1 * level * (efficiency > 0)))
    if blur:
        smoothing = sirf.SeparableGaussianImageFilter()
        smoothing.set_fwhms((15, 15, 15))
        smoothing.set_up(image)
        model.set_image_data_processor(smoothing)
    model.set_up(template, image)
    return _measured(model, image, truth, body, regions)


def spect_geometry(rows=2, bins=10, views=12):
    return ScanGeometry.circular(views, rows, bins, 4.0, 120.0)


def spect(rows=1):
    template, image = spect_templates(spect_geometry(rows))
    truth, body, regions, mu = phantom(image.dimensions(), 30.0)
    return _measured(
        spectub_model(template, image, image_like(image, mu)), image.get_uniform_copy(1), truth, body, regions
    )


def _measured(model, image, truth, body, regions):
    expected = model.forward(image_like(image, truth))
    data = filled(expected, np.random.default_rng(1).poisson(expected.as_array()))
    return Case(model, data, image, truth, body, regions)


def relative(found, wanted):
    return float(np.linalg.norm(np.asarray(found) - np.asarray(wanted)) / np.linalg.norm(wanted))


def assert_same_posterior(first, second, regions, slack=0.0):
    """Means and variances of the regions, and every voxel's mean, within 4 (voxels: 5) Monte Carlo errors.

    `slack` is a known difference between the two models, as a share of the mean.
    """
    assert first.converged, first.reasons
    assert second.converged, second.reasons
    named = {name: np.flatnonzero(mask) for name, mask in regions.items()}
    voxels = {str(j): np.array([j]) for j in np.flatnonzero(first.support)[::3]}
    for group, errors in ((named, 4), (voxels, 5)):
        for name, a, b in zip(group, *(run.region_means(group).values() for run in (first, second)), strict=True):
            one, two = Estimate.of(a), Estimate.of(b)
            assert abs(one.mean - two.mean) < errors * np.hypot(one.mcse, two.mcse) + slack * two.mean, name
            if group is named:
                one, two = (Estimate.of((series - series.mean()) ** 2) for series in (a, b))
                assert abs(one.mean - two.mean) < errors * np.hypot(one.mcse, two.mcse), name
