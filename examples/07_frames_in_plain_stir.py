# %% [markdown]
# # Frames and a Patlak slope, in plain STIR
#
# This tutorial needs no SIRF, only STIR's own module: `conda install -c conda-forge stir`.

# %%
import os

import numpy as np
import stir

from sirf_hmc import HMCReconstructor, curves
from sirf_hmc.report.frames import curves_figure, curves_text

SMALL = "SIRF_HMC_SMALL" in os.environ  # the tests' size, too short to converge
stir.Verbosity.set(0)

# %% [markdown]
# One ring of a scanner keeps this quick. With data of your own, read them with `stir.ProjData.read_from_file`.

# %%
scanner, exam = stir.Scanner.get_scanner_from_name("ECAT 931"), stir.ExamInfo()
scanner.set_num_rings(1)
scanner.set_up()
exam.imaging_modality = stir.ImagingModality(stir.ImagingModality.PT)
info = stir.ProjDataInfo.construct_proj_data_info(scanner, 1, 0, 32, 51, False)
image = stir.FloatVoxelsOnCartesianGrid(exam, info, 0.5)
projectors = stir.ProjectorByBinPairUsingProjMatrixByBin()
projectors.set_proj_matrix_sptr(stir.ProjMatrixByBinUsingRayTracing())
projectors.set_up(info, image)

_, y, x = np.indices(image.shape()) - np.array(image.shape())[:, None, None, None] // 2
body, blood, lesion = np.hypot(y, x) < 11, np.hypot(y - 4, x + 4) < 3.5, np.hypot(y + 3, x - 4) < 3.5

# %% [markdown]
# The lesion traps the tracer at the rate `KI`, and the rest of the body follows the blood.

# %%
KI, DURATIONS = 0.05, np.array([300, 300, 600, 1200, 1200])
middles = (np.cumsum(DURATIONS) - DURATIONS / 2) / 60
plasma = 0.01 + 0.02 * np.exp(-middles / 30)
trapped = KI * (0.01 * middles + 0.6 * (1 - np.exp(-middles / 30)))


def frame(number):
    truth, data = image.clone(), stir.ProjDataInMemory(exam, info)
    activity = plasma[number] * np.where(blood, 1, 0.3 * body) + trapped[number] * lesion
    truth.fill((activity * DURATIONS[number]).astype(np.float32))
    projectors.get_forward_projector().forward_project(data, truth)
    data.fill(np.random.default_rng(number).poisson(data.as_array()).astype(np.float32))
    return data


# %% [markdown]
# `HMCReconstructor` takes the place of `stir.OSMAPOSLReconstruction3DFloat`. One serves all the frames, and each
# starts from the last. This simulation has no blur and its outlines are exact, and the keywords say so.

# %%
length = {"chains": 2, "warmup": 20, "draws": 20, "steps": 4} if SMALL else {}
recon = HMCReconstructor(
    support=body, outlines={"blood": blood, "lesion": lesion}, outline_error=0, resolution="none", **length
)
runs = []
for number in range(len(DURATIONS)):
    objective = stir.PoissonLogLikelihoodWithLinearModelForMeanAndProjData3DFloat()
    objective.set_input_data(frame(number))
    objective.set_projector_pair_sptr(projectors)
    recon.set_objective_function(objective)
    recon.set_up(image)
    recon.reconstruct(image)
    runs.append(recon.get_ensemble())

# %%
result = curves(runs, durations=DURATIONS, nuclide="none", plasma="blood", patlak_from=300)
print(curves_text(result))
curves_figure(result)

# %% [markdown]
# The slope's interval holds the errors of the blood's curve too, since that came from the same draws.
