# %% [markdown]
# # A binding ratio with its interval
#
# The specific binding ratio of a dopamine-transporter scan is (striatum - reference) / reference.
# Measuring it in every draw gives its interval. This tutorial needs no SIRF.

# %%
import os

from sirf_hmc import Labels, asymmetry, binding_ratio, sample
from sirf_hmc.analysis.sweeps import binding_ratio_against_reference
from sirf_hmc.report import figures
from sirf_hmc.simulation.phantoms import striatal
from sirf_hmc.simulation.scans import head_geometry, simulate

SMALL = "SIRF_HMC_SMALL" in os.environ  # the tests' size, too short to converge

# %% [markdown]
# This patient has reduced uptake on the right. The striata are given as outlines, as drawn on an MRI, so the image may
# jump at their edges and the ratios are those of the bare striata. The reference has no edge, and is a plain region.

# %%
simulation = simulate(striatal(), head_geometry(pixel_size=12 if SMALL else 6, views=16 if SMALL else 32), counts=1e6)
outlines = Labels(simulation.outlines, list(simulation.concentrations))
regions = {"occipital": simulation.regions["occipital"]}
length = {"chains": 2, "warmup": 50, "draws": 50} if SMALL else {"target_ess": 200}
ensemble = sample(simulation.operator(), simulation.scan(seed=0), outlines=outlines, regions=regions, seed=0, **length)
print(ensemble.verdict)

# %%
true = simulation.concentrations | {"occipital": simulation.truth.data[regions["occipital"]].mean()}
left, right = (binding_ratio(ensemble, f"{side} striatum", "occipital") for side in ("left", "right"))
for name, answer in (("left striatum", left), ("right striatum", right)):
    print(f"{name}: {answer}   (truth {true[name] / true['occipital'] - 1:.3f})")

# %% [markdown]
# The two ratios share a reference region, so their errors are correlated. Compare them draw by draw, and not by
# whether their intervals overlap.

# %%
difference = asymmetry(ensemble, "left striatum", "right striatum")
print(f"asymmetry: {difference}")
print(f"Share of draws with the right side lower: {difference.probability_above(0):.3f}")

# %%
figures.region_histograms([left, right, difference])

# %% [markdown]
# Much of the error comes from the quiet reference region. A larger one narrows the interval, until it takes in
# tissue with another uptake.

# %%
sweep = binding_ratio_against_reference(ensemble, "left striatum", "occipital", expansions=(0, 0.5, 1, 2))
figures.sweeps({"left striatum": sweep})
