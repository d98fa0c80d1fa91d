"""The calls that scripts make on `OSMAPOSLReconstructor`, around one run that does the whole job."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from sirf_hmc.defaults import ENGINES
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array, Image
from sirf_hmc.io import write_image
from sirf_hmc.io.writing import check_writable
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.objective import ObjectiveSource, describe_prior
from sirf_hmc.model.priors import as_prior
from sirf_hmc.operators.sirf.data import grid_of, require_grid
from sirf_hmc.operators.sirf.pet import FastPETModel
from sirf_hmc.operators.sirf.runtime import require, stir
from sirf_hmc.operators.sirf.spect import FastSPECTModel
from sirf_hmc.reconstructors.problem import Problem, check_images
from sirf_hmc.workflow.forecast import say

if TYPE_CHECKING:
    from sirf.STIR import AcquisitionModel, ImageData, ObjectiveFunction, ScanData


class Reconstructor(ABC):
    """SIRF's reconstructors wrap C++ handles, so this follows their method names and does not subclass them."""

    outputs: ClassVar[tuple[str, ...]]  # the names of the images that are written
    length: ClassVar[str]  # what sets the length of a run

    def __init__(self, options: dict[str, Any]) -> None:
        if isinstance(options.get("prior"), stir().Prior):
            raise InputError("give a SIRF prior to the objective function, with its set_prior")
        self.engine, self._said = options.pop("engine", None) or "auto", ""
        if self.engine not in ENGINES:
            raise InputError(f"engine must be one of {', '.join(ENGINES)}, not {self.engine!r}")
        self.options, self.problem = options, Problem()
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
        source, line = self.problem.chosen(self._template, engine, joint, **options)
        # A timing in the line may differ from one call to the next.
        if (gist := re.sub(r"\d", "", line)) and gist != self._said:
            say(line, self.options.get("progress", True))
        self._said = gist
        return source

    def set_objective_function(self, objective: ObjectiveFunction) -> None:
        require(objective, "PoissonLogLikelihoodWithLinearModelForMean", "the objective function")
        self.problem.objective, self.problem.prepared, self._result = objective, None, None

    def get_objective_function(self) -> ObjectiveFunction:
        if self.problem.objective is None:
            raise InputError("there is no objective function: call set_objective_function first")
        return self.problem.objective

    def set_input(self, data: ScanData) -> None:
        """As in SIRF, these data replace those of an objective function that is already set."""
        require(data, "ScanData" if self.problem.objective else "AcquisitionData", "the input")
        if self.problem.objective is not None:
            self.problem.objective.set_acquisition_data(data)
            self.problem.prepared = None
        self.problem.data, self._result = data, None

    def set_acquisition_model(self, model: AcquisitionModel | FastSPECTModel | FastPETModel) -> None:
        if not isinstance(model, FastSPECTModel | FastPETModel):
            require(model, "AcquisitionModel", "the acquisition model")
        self.problem.model, self.problem.twin, self._result = model, None, None

    def set_up(self, image: ImageData) -> None:
        """Take the image's geometry, and check the problem. The image's values are not used."""
        require(image, "ImageData", "the image")
        self._template, self._result, self._updates = image.get_uniform_copy(0), None, 0
        self.problem.prepared = self.problem.twin = None
        self._checked_source()

    def _prior_images(self) -> Mapping[str, Any]:
        return as_prior(self.options.get("prior", "flat")).images

    def _checked_source(self) -> DataSet | ObjectiveSource:
        grid = grid_of(self._template)
        check_images(self.options.get("support"), grid, "the support")
        check_images(self.options.get("regions"), grid, "the label image")
        check_images(self.options.get("outlines"), grid, "the outlines")
        for name, image in self._prior_images().items():
            check_images(image, grid, name)
        return self._source()

    def set_current_estimate(self, image: ImageData) -> None:
        require(image, "ImageData", "the image")
        self._estimate = image.clone()

    def get_current_estimate(self) -> ImageData:
        if self._estimate is None:
            raise InputError("there is no estimate yet: call reconstruct(image), or set_current_estimate and process")
        return self._estimate.clone()

    def get_output(self) -> ImageData:
        return self.get_current_estimate()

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
        require(image, "ImageData", "the image")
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
        return image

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

    def set_save_interval(self, n: int) -> None:
        """As in SIRF, above zero turns output on. Only the final images are written."""
        self._writes = n > 0
