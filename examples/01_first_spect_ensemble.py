# %% [markdown]
# # A first SPECT ensemble
#
# MLEM gives one image that fits a scan. HMC gives many, and their spread is the error bar.
# This tutorial needs no SIRF.

# %%
import os

from sirf_hmc import SPECTProjector, region_mean, sample
from sirf_hmc.report import figures
from sirf_hmc.simulation.phantoms import spheres
from sirf_hmc.simulation.scans import LEHR_PSF, head_geometry, simulate

SMALL = "SIRF_HMC_SMALL" in os.environ  # the tests' size, too short to converge

# %% [markdown]
# We simulate a water tank with two hot spheres and a cold one. For a scan of your own, use
# `scan = read_scan("scan.dcm")` and `mu = read_image("mu.nii")`.

# %%
simulation = simulate(spheres(), head_geometry(pixel_size=18 if SMALL else 8, views=12 if SMALL else 32), counts=5e5)
scan, mu, regions = simulation.scan(seed=0), simulation.mu, simulation.regions

# %% [markdown]
# The operator is the forward model: the geometry, the attenuation map and the collimator's blur.
# Sampling tunes itself. Add `output="folder"` to keep the run on disk.

# %%
operator = SPECTProjector(scan.geometry, mu=mu, psf=LEHR_PSF)
length = {"chains": 2, "warmup": 20, "draws": 20, "steps": 4} if SMALL else {"target_ess": 200}
ensemble = sample(operator, scan, regions=regions, seed=0, **length)

# %% [markdown]
# Read the verdict before anything else. If the chains have not converged, the error bars mean nothing.

# %%
print(ensemble.verdict)

# %%
figures.images(ensemble)

# %% [markdown]
# Neighbouring voxels are strongly anticorrelated, so a region's sd cannot be worked out from the sd image.
# It comes from measuring the region in every draw.

# %%
answers = {name: region_mean(ensemble, name) for name in regions}
for name, answer in answers.items():
    print(f"{name}: {answer}   (truth {simulation.truth.data[regions[name]].mean():.3g})")

# %% [markdown]
# The cold sphere reads high, beyond its interval: counts spill across a sharp edge, and the interval does not
# cover that. A tight region on a hot lesion can read low in the same way. Regions drawn with a margin avoid it.
