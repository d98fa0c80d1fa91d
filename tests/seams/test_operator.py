"""An operator that runs can store, added by this file alone."""

import numpy as np

from sirf_hmc import Ensemble, Operator, Stored, resume
from tests.oracles import assert_mean
from tests.problems import flat_draws, quiet_sample


class Gains(Operator):
    kind, title, notes = "test gains", "a gain for each voxel", ("Nothing is blurred.",)

    def __init__(self, gains):
        self.gains, self.image_shape, self.data_shape = gains, gains.shape, gains.shape

    def project(self, x):
        return x * self.tensor(self.gains)

    back_project = project

    def visible(self):
        return self.gains < 100

    def stored(self):
        return Stored({}, {"gains": self.gains})

    @classmethod
    def restored(cls, values, arrays, grid):
        return cls(arrays["gains"])


def test_it_is_sampled_stored_resumed_and_reported(tmp_path):
    gains, counts = np.array([0.5, 2.0, 7.0, 1000.0]), np.array([3.0, 40.0, 0.0, 0.0])
    quiet_sample(Gains(gains), counts, chains=2, draws=100, output=tmp_path)
    run = resume(tmp_path, draws=500, progress=False)
    assert run.support.tolist() == [True, True, True, False]
    assert_mean(flat_draws(run)[:, :3], ((counts + 1) / gains)[:3])
    assert np.array_equal(Ensemble(tmp_path).operator.gains, gains)
    page = (tmp_path / "report.html").read_text()
    assert "a gain for each voxel" in page
    assert "Nothing is blurred." in page


def test_an_operator_may_use_the_protocols_optional_names_for_things_of_its_own():
    operator = Gains(np.ones(3))
    operator.geometry, operator.attenuation = "a ring", np.ones(3)
    assert quiet_sample(operator, np.array([3.0, 4.0, 5.0]), chains=1, warmup=2, draws=8).voxels == 3
