# %% [markdown]
# # Time of flight, with an outline and a scatter estimate
#
# A SIRF script for a GE Discovery 690, on parallelproj. This tutorial needs SIRF.

# %%
import os

import numpy as np
import sirf.STIR as pet

from sirf_hmc import HMCReconstructor, ratio
from sirf_hmc.report import figures

SMALL = "SIRF_HMC_SMALL" in os.environ  # the tests' size, too short to converge
pet.set_verbosity(0)
pet.AcquisitionData.set_storage_scheme("memory")

# %% [markdown]
# Mashed views, few segments and coarse voxels keep this quick. Attenuation has no timing bins, so it has its own
# template.

# %%
SCANNER = {"span": 2, "max_ring_diff": 1, "view_mash_factor": 12 if SMALL else 6}
template = pet.AcquisitionData("GE Discovery 690", tof_mash_factor=5, **SCANNER).get_uniform_copy(0)
lines = pet.AcquisitionData("GE Discovery 690", tof_mash_factor=0, **SCANNER).get_uniform_copy(0)
blank = pet.ImageData(template).zoom_image((1, 0.4, 0.4), size=(-1, 37, 37)).get_uniform_copy(0)
print("timing bins, sinograms, views and bins:", template.dimensions())


def image_of(values):
    image = blank.clone()
    image.fill(values.astype(np.float32))
    return image


z, y, x = (np.indices(blank.shape).T - (np.array(blank.shape) - 1) / 2).T * np.reshape(blank.spacing, (3, 1, 1, 1))
body = (np.hypot(y, x) < 75) & (np.abs(z) < 30)
lesion, background = (np.sqrt(z**2 + y**2 + (x - place) ** 2) < 16 for place in (32, -32))
mu = image_of(0.096 * body)

# %% [markdown]
# The background holds flat randoms, and scatter that follows the counts. The model is given a scatter estimate that
# is 10% too high, as a real one may be.

# %%
attenuation, _ = pet.AcquisitionSensitivityModel.compute_attenuation_factors(lines, mu)
model, smoothing = pet.AcquisitionModelUsingParallelproj(), pet.SeparableGaussianImageFilter()
smoothing.set_fwhms((5, 5, 5))
model.set_image_data_processor(smoothing)
model.set_acquisition_sensitivity(pet.AcquisitionSensitivityModel(attenuation))
model.set_up(template, blank)
trues, scatter = model.forward(image_of(body + 3.0 * lesion)), model.forward(image_of(0.3 * body))
data = trues + scatter + 0.02
data.fill(np.random.default_rng(0).poisson(data.as_array()))
model.set_background_term(1.1 * scatter + 0.02)

# %% [markdown]
# The reconstructor moves the model onto its twin of parallelproj. The map shows it the body, and the outline lets
# the activity jump at the lesion's edge.

# %%
length = {"chains": 2, "warmup": 20, "draws": 20, "steps": 4} if SMALL else {}
recon = HMCReconstructor(mu=mu, outlines={"lesion": lesion}, regions={"background": background}, **length)
recon.set_input(data)
recon.set_acquisition_model(model)
recon.set_up(blank)
recon.reconstruct(blank.clone())
ensemble = recon.get_ensemble()
print(ensemble.verdict)

# %% [markdown]
# The true ratio is 4. Its budget shows what the scatter and the randoms add to the interval.

# %%
answer = ratio(ensemble, "lesion", "background")
print(answer, {source: round(sd, 3) for source, sd in answer.budget.items()}, sep="\n")

# %%
figures.images(ensemble)

# %% [markdown]
# A list-mode file takes the same calls: give `set_input` its name, and choose a frame with
# `set_time_interval`.
