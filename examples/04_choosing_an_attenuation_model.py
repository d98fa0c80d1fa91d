# %% [markdown]
# # Choosing an attenuation model
#
# An interval holds only if the forward model does. Here one scan is sampled under three attenuation maps, and the
# counts choose between them. This tutorial needs no SIRF.

# %%
import os

from sirf_hmc import SPECTProjector, compare, ratio, sample, uniform_attenuation
from sirf_hmc.analysis.fit import fit_statement, predictive_check
from sirf_hmc.report import comparison_text
from sirf_hmc.simulation.phantoms import neck
from sirf_hmc.simulation.scans import LEHR_PSF, head_geometry, simulate

SMALL = "SIRF_HMC_SMALL" in os.environ  # the tests' size, too short to converge

# %% [markdown]
# A neck with two equal lesions, one shallow and one deep. Attenuation dims the deep one more.

# %%
simulation = simulate(neck(), head_geometry(pixel_size=18 if SMALL else 8, views=12 if SMALL else 32), counts=1e6)
scan = simulation.scan(seed=0)
regions = {name: simulation.regions[name] for name in ("shallow lesion", "deep lesion")}
maps = {"none": None, "uniform water": uniform_attenuation(scan, 0.154), "true map": simulation.mu}

# %% [markdown]
# Change one thing at a time: the prior and the support also move the score, so every run gets the same ones.

# %%
length = {"chains": 2, "warmup": 20, "draws": 20, "steps": 4} if SMALL else {"target_ess": 200}
runs, support = {}, "auto"
for name, mu in maps.items():
    operator = SPECTProjector(scan.geometry, mu=mu, psf=LEHR_PSF)
    runs[name] = sample(operator, scan, support=support, regions=regions, seed=0, **length)
    support = runs[name].support

# %% [markdown]
# Each run gives a narrow interval, whether or not its model is right.

# %%
shallow, deep = (simulation.truth.data[mask].mean() for mask in regions.values())
print(f"truth: {shallow / deep:.3f}")
for name, ensemble in runs.items():
    print(f"{name}: {ratio(ensemble, 'shallow lesion', 'deep lesion')}")

# %% [markdown]
# `compare` ranks the runs by how well each would predict a new scan. Where two cannot be told apart, the gap between
# their answers is an uncertainty that neither interval includes.

# %%
comparison = compare(runs)
print(comparison_text(comparison))

# %% [markdown]
# With a single run, the residuals can still show a wrong model. Passing proves little, as the image bends to suit it.

# %%
print(fit_statement(runs["none"], predictive_check(runs["none"])))
