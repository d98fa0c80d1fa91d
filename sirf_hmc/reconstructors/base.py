"""The calls that scripts make on `OSMAPOSLReconstructor`, around one run that does the whole job."""

from __future__ import annotations

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from sirf_hmc.defaults import ENGINES
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array, Image
from sirf_hmc.io import write_image
from sirf_hmc.io.writing import check_writable
from sirf_hmc.keywords import File
from sirf_hmc.model.anatomical import KernelPrior
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.objective import ObjectiveSource, describe_prior
from sirf_hmc.model.priors import Prior, as_prior
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.data import attenuation_of, grid_of, require_grid
from sirf_hmc.operators.sirf.pet import FastPETModel
from sirf_hmc.operators.sirf.runtime import SIRFWarning, borrowed, explained, is_a, opened_events, require
from sirf_hmc.operators.sirf.spect import FastSPECTModel
from sirf_hmc.reconstructors.problem import Problem, check_images
from sirf_hmc.validation import number_between
from sirf_hmc.workflow.files import is_none
from sirf_hmc.workflow.forecast import say

if TYPE_CHECKING:
    from sirf.STIR import AcquisitionModel, ImageData, ObjectiveFunction, ScanData


class Reconstructor(ABC):
    """SIRF's reconstructors wrap C++ handles, so this follows their method names and does not subclass them."""

    outputs: ClassVar[tuple[str, ...]]  # the names of the images that are written
    length: ClassVar[str]  # what sets the length of a run

    def __init__(self, options: dict[str, Any]) -> None:
        if is_a(options.get("prior"), "Prior"):
            raise InputError("give a SIRF prior to the objective function, with its set_prior")
        self.engine, self._said = options.pop("engine", None) or "auto", ""
        if self.engine not in ENGINES:
            raise InputError(f"engine must be one of {', '.join(ENGINES)}, not {self.engine!r}")
        self.options, self.problem, self._warned = options, Problem(), set[str]()
        self._mu = None if is_none(options.get("mu")) else options.pop("mu", None)
        self._kernel: dict[str, Any] = {}
        self._template: Any = None
        self._estimate: Any = None
        self._result: Array | None = None
        self._run_prior: str | None = None
        self._leftovers: dict[str, Any] = {}
        self._told = False
        self._prefix: str | None = None
        self._writes = False
        self._updates = 0

    @abstractmethod
    def _source(self) -> DataSet | ObjectiveSource: ...

    @abstractmethod
    def _solve(self, source: DataSet | ObjectiveSource) -> tuple[tuple[Array, ...], str]:
        """The images named by `outputs`, and any words of caution for their headers."""

    def _chosen(self, engine: str, joint: bool, **options: Any) -> DataSet | ObjectiveSource:
        self.problem.mu = attenuation_of(self._mu, grid_of(self._template))
        # Several parts meet the same trap of SIRF's, and again in each run.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SIRFWarning)
            source, line = self.problem.chosen(self._template, engine, joint, **options)
        for warning in caught:
            if warning.category is not SIRFWarning or str(warning.message) not in self._warned:
                self._warned.add(str(warning.message))
                warnings.warn(warning.message, stacklevel=5)
        source.told += tuple(note for note in source.notes if note in self._warned)
        # A timing in the line may differ from one call to the next.
        if (gist := re.sub(r"\d", "", line)) and gist != self._said:
            say(line, self.options.get("progress", True))
        self._said = gist
        return source

    def set_objective_function(self, objective: ObjectiveFunction) -> None:
        objective = require(objective, "PoissonLogLikelihoodWithLinearModelForMean", "the objective function")
        self.problem.objective, self.problem.prepared, self._result = objective, None, None

    def get_objective_function(self) -> ObjectiveFunction:
        if self.problem.objective is None:
            raise InputError("there is no objective function: call set_objective_function first")
        return plain.native(self.problem.objective)

    def set_input(self, data: ScanData | File) -> None:
        """As in SIRF, these data replace those of an objective function that is already set.

        A file's name stands for list-mode data.
        """
        file = Path(data).absolute() if isinstance(data, str | PathLike) else None
        data = require(opened_events(file) if file else data, "ScanData", "the input")
        if self.problem.objective is not None:
            self.problem.objective.set_acquisition_data(data)
            self.problem.prepared = None
        self.problem.data, self.problem.events_file, self.problem.sorted_events, self._result = data, file, None, None

    def set_input_data(self, data: ScanData) -> None:
        """STIR's name for `set_input`."""
        self.set_input(data)

    def set_time_interval(self, start: float, stop: float) -> None:
        """The part of list-mode data to use, in seconds."""
        interval = number_between("the start", start, -1e-9, 1e7), number_between("the stop", stop, start, 1e7)
        self.problem.interval = interval
        self.problem.sorted_events = self.problem.prepared = self._result = None

    def set_acquisition_model(
        self,
        model: AcquisitionModel | FastSPECTModel | FastPETModel,
        *,
        normalisation: object = None,
        additive: object = None,
        template: ScanData | None = None,
    ) -> None:
        """In plain STIR it is a pair of projectors, with the two terms that its objective function takes.

        List-mode data are sorted into the `template`; by default into the sinograms that a SIRF model was set up on.
        """
        if not isinstance(model, FastSPECTModel | FastPETModel):
            model = require(model, "AcquisitionModel", "the acquisition model")
        if isinstance(model, plain.Model):
            model = plain.Model(model.native, normalisation, additive)
        elif normalisation is not None or additive is not None:
            raise InputError("normalisation= and additive= are for STIR's own projectors; give them to the model")
        self.problem.template = None if template is None else require(template, "AcquisitionData", "the template")
        self.problem.model, self.problem.twin, self.problem.sorted_events, self._result = model, None, None, None

    def set_up(self, image: ImageData) -> object:
        """Take the image's geometry, and check the problem. For plain STIR it returns `Succeeded.yes`."""
        image = require(image, "ImageData", "the image")
        self._template, self._result, self._updates = image.get_uniform_copy(0), None, 0
        self.problem.prepared = self.problem.twin = None
        self._checked_source()
        return plain.library().Succeeded(plain.library().Succeeded.yes) if isinstance(image, plain.Image) else None

    def _prior_images(self) -> Mapping[str, Any]:
        return as_prior(self.options.get("prior", "flat")).images

    def _under_kernel(self, prior: Prior) -> Prior:
        """As KOSMAPOSL's calls have set it."""
        if self._kernel and "anatomical" not in self._kernel:
            raise InputError("a kernel needs its anatomical image: call set_anatomical_prior")
        return KernelPrior(coefficients=prior, **self._kernel) if self._kernel else prior

    def _checked_source(self) -> DataSet | ObjectiveSource:
        grid = grid_of(self._template)
        check_images(self.options.get("support"), grid, "the support")
        check_images(self.options.get("regions"), grid, "the label image")
        check_images(self.options.get("outlines"), grid, "the outlines")
        for name, image in {**self._under_kernel(as_prior("flat")).images, **self._prior_images()}.items():
            check_images(image, grid, name)
        return self._source()

    def set_current_estimate(self, image: ImageData) -> None:
        self._estimate = require(image, "ImageData", "the image").clone()

    def get_current_estimate(self) -> ImageData:
        if self._estimate is None:
            raise InputError("there is no estimate yet: call reconstruct(image), or set_current_estimate and process")
        return plain.native(self._estimate.clone())

    def get_output(self) -> ImageData:
        return self.get_current_estimate()

    def get_target_image(self) -> ImageData:
        """STIR's name for `get_output`."""
        return self.get_current_estimate()

    def get_subset_sensitivity(self) -> ImageData:
        """Pᵀ1 over the current subset's views, once the problem is set up."""
        problem, number = self.problem, self._leftovers.get("current_subset_num", 0)
        if self._template is None:
            raise InputError("there is no sensitivity yet: call set_up(image)")
        count = self.get_num_subsets() if problem.objective is None else problem.objective.get_num_subsets()
        if number not in range(count):
            raise InputError(f"there is no subset {number} among {count}")
        with borrowed(), explained("give the sensitivity"):
            if problem.objective is not None:
                return plain.native(problem.objective.get_subset_sensitivity(number))
            return plain.native(problem.model.backward(problem.sinograms.get_uniform_copy(1), number, count))

    def process(self) -> None:
        """Run, and make the result the current estimate."""
        self.reconstruct(self.get_current_estimate())

    def reconstruct(self, image: ImageData) -> None:
        """Run, and fill `image` with the result."""
        self._result = None
        self.update(image)

    def update_current_estimate(self) -> None:
        self.update(self.get_current_estimate())

    def update(self, image: ImageData) -> ImageData:
        """The first call does the whole run. Later ones give the same result, until the problem changes."""
        image = require(image, "ImageData", "the image")
        if self._template is None:
            self._template = image.get_uniform_copy(0)
        require_grid(image, grid_of(self._template), "the estimate")
        prior = None if self.problem.objective is None else describe_prior(self.problem.objective)
        if self._result is None or prior != self._run_prior:
            self._run(image)
            self._run_prior = prior
        else:
            self._leftovers["further update calls"] = None
            self._tell()
        image.fill(self._result)
        self._estimate = image
        self._updates += 1
        return plain.native(image)

    def update_estimate(self, image: ImageData) -> None:
        """STIR's name for `update`."""
        self.update(image)

    def _run(self, image: ImageData) -> None:
        paths = [Path(f"{self._prefix}_{name}.hv") for name in self.outputs] if self._writes else []
        if paths and not self._prefix:
            raise InputError("output is enabled but has no name: call set_output_filename_prefix")
        for path in paths:
            check_writable(path)
        self._tell()
        # Built afresh, as SIRF's objects may have been changed in place since set_up.
        images, caution = self._solve(self._checked_source())
        self._result = images[0].astype("float32")
        image.fill(self._result)
        for path, name, values in zip(paths, self.outputs, images, strict=False):
            write_image(path, Image(values, grid_of(self._template)), description=caution + name)

    def _tell(self) -> None:
        if self._leftovers and not self._told:
            self._told = True
            names = ", ".join(key if value is None else f"{key}={value}" for key, value in self._leftovers.items())
            log.warning(
                "%s ignores %s: the result rests on all the data, and one call does the whole run. "
                "Set its length by %s.",
                type(self).__name__,
                names,
                self.length,
            )

    # KOSMAPOSL's calls, which put the image under a `KernelPrior`.

    def _set_kernel(self, **values: Any) -> None:
        self._kernel, self._result = self._kernel | values, None

    def set_anatomical_prior(self, image: ImageData) -> None:
        self._set_kernel(anatomical=require(image, "ImageData", "the anatomical image").clone())

    def set_num_neighbours(self, n: int) -> None:
        self._set_kernel(neighbours=n)

    def set_sigma_m(self, value: float) -> None:
        self._set_kernel(sigma_m=value)

    def set_sigma_dm(self, value: float) -> None:
        self._set_kernel(sigma_dm=value)

    def set_only_2D(self, value: bool) -> None:
        self._set_kernel(only_2d=bool(value))

    def set_num_non_zero_features(self, n: int) -> None:
        if n != 1:
            raise InputError("a kernel compares single voxels here: use set_num_non_zero_features(1)")

    def set_hybrid(self, value: bool) -> None:
        if value:
            raise InputError("a hybrid kernel follows the estimate, so it defines no posterior: use set_hybrid(False)")

    def set_sigma_p(self, value: float) -> None:
        self._leftovers["sigma_p"] = value

    def set_sigma_dp(self, value: float) -> None:
        self._leftovers["sigma_dp"] = value

    def compute_kernelised_image(self, image: ImageData, alpha: ImageData) -> ImageData:
        """KOSMAPOSL's estimate is α. Ours is Kα already, so this returns a copy of `image`."""
        return plain.native(require(image, "ImageData", "the image").clone())

    # Settings left over from OSEM are kept only so that a script can read them back.

    def set_num_subsets(self, n: int) -> None:
        self._leftovers["num_subsets"] = n
        self.problem.subsets = self.options.get("subsets", n)

    def get_num_subsets(self) -> int:
        return self._leftovers.get("num_subsets", 1)

    def set_num_subiterations(self, n: int) -> None:
        self._leftovers["num_subiterations"] = n

    def get_num_subiterations(self) -> int:
        return self._leftovers.get("num_subiterations", 1)

    def get_subiteration_num(self) -> int:
        """Counts `update` calls from 1, so that a loop on it ends."""
        return self._updates + 1

    def set_current_subset_num(self, subset: int) -> None:
        self._leftovers["current_subset_num"] = subset

    def set_maximum_relative_change(self, value: float) -> None:
        self._leftovers["maximum_relative_change"] = value

    def set_minimum_relative_change(self, value: float) -> None:
        self._leftovers["minimum_relative_change"] = value

    def set_output_filename_prefix(self, prefix: str) -> None:
        self._prefix = str(prefix)

    def enable_output(self) -> None:
        self._writes = True

    def disable_output(self) -> None:
        self._writes = False

    def set_disable_output(self, value: bool) -> None:
        self._writes = not value

    def set_start_subiteration_num(self, n: int) -> None:
        self._leftovers["start_subiteration_num"] = n

    def set_save_interval(self, n: int) -> None:
        """As in SIRF, above zero turns output on. Only the final images are written."""
        self._writes = n > 0
