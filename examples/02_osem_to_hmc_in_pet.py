# %% [markdown]
# # From OSEM to HMC in a PET script
#
# An ordinary SIRF script, run twice with one line changed. This tutorial needs SIRF.

# %%
import os
import tempfile
from pathlib import Path

import numpy as np
import sirf.STIR as pet

from sirf_hmc import HMCReconstructor, ratio
from sirf_hmc.report import figures

SMALL = "SIRF_HMC_SMALL" in os.environ  # the tests' size, too short to converge
pet.set_verbosity(0)
pet.AcquisitionData.set_storage_scheme("memory")

# %% [markdown]
# A scanner with one ring keeps this quick. With data of your own, read them with `pet.AcquisitionData("prompts.hs")`.

# %%
HEADER = """!INTERFILE :=
!imaging modality := PT
name of data file := ring.s
!type of data := PET
!PET data type := Emission
applied corrections := {None}
!number format := float
!number of bytes per pixel := 4
number of dimensions := 4
matrix axis label [4] := segment
!matrix size [4] := 1
matrix axis label [3] := view
!matrix size [3] := 32
matrix axis label [2] := axial coordinate
!matrix size [2] := {1}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 31
minimum ring difference per segment := {0}
maximum ring difference per segment := {0}
Number of rings := 1
Number of detectors per ring := 64
Inner ring diameter (cm) := 32
Distance between rings (cm) := 1.6
Default bin size (cm) := 0.8
Maximum number of non-arc-corrected bins := 31
!END OF INTERFILE :=
"""
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "ring.hs").write_text(HEADER)
    np.zeros(32 * 31, np.float32).tofile(Path(folder, "ring.s"))
    template = pet.AcquisitionData(str(Path(folder, "ring.hs"))).get_uniform_copy(0)
blank = template.create_uniform_image(0.0, 27)
blank.set_modality("PT")


def disc(radius, x=0.0, y=0.0):
    shape, image = pet.EllipticCylinder(), blank.clone()
    shape.set_length(100)
    shape.set_radii((radius, radius))
    shape.set_origin((0, y, x))
    image.add_shape(shape, scale=1)
    return image


body = disc(85)
truth = 20 * (body + 3 * disc(18, x=36, y=-20))
regions = {"lesion": disc(32, x=36, y=-20), "background": disc(32, x=-36, y=16)}

# %% [markdown]
# The model has attenuation and randoms, and the objective function has a relative-difference prior.

# %%
attenuation, _ = pet.AcquisitionSensitivityModel.compute_attenuation_factors(template, 0.096 * body)
model = pet.AcquisitionModelUsingRayTracingMatrix()
model.set_acquisition_sensitivity(pet.AcquisitionSensitivityModel(attenuation))
model.set_background_term(template.get_uniform_copy(5))
model.set_up(template, blank)
data = model.forward(truth)
data.fill(np.random.default_rng(0).poisson(data.as_array()))

prior = pet.RelativeDifferencePrior()
prior.set_penalisation_factor(0.1)
prior.set_epsilon(0.01)
objective = pet.make_Poisson_loglikelihood(data, acq_model=model)
objective.set_prior(prior)


def run(recon):
    image = blank.get_uniform_copy(1)
    recon.set_objective_function(objective)
    recon.set_input(data)
    recon.set_num_subsets(4)
    recon.set_num_subiterations(40)
    recon.set_up(image)
    recon.reconstruct(image)
    return image


def lesion_to_background(image):
    lesion, background = (image.as_array()[mask.as_array() > 0].mean() for mask in regions.values())
    return lesion / background


# %%
osem = run(pet.OSMAPOSLReconstructor())

# %% [markdown]
# The same calls on `HMCReconstructor`. It moves the model and the prior onto a fast twin, and says how well that
# matches. The keywords are optional.

# %%
length = {"chains": 2, "warmup": 20, "draws": 20, "steps": 4} if SMALL else {"target_ess": 200}
recon = HMCReconstructor(support=body, regions=regions, **length)
mean = run(recon)
sd, ensemble = recon.get_sd(), recon.get_ensemble()  # mean and sd are ImageData
print(ensemble.verdict)

# %%
answer = ratio(ensemble, "lesion", "background")
print(f"truth {lesion_to_background(truth):.3f}, OSEM {lesion_to_background(osem):.3f}")
print(f"HMC {answer}")

# %%
figures.images(ensemble)

# %% [markdown]
# The interval is conditional on the prior. A stronger one narrows it, and can pull it away from the truth.
