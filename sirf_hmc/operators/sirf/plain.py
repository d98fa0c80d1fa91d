"""STIR's own Python objects behind the few calls that we make on SIRF's, so that one code serves both."""

from __future__ import annotations

import re
import sys
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array

# STIR's names for its priors, and for their parameters.
PRIORS = {
    "relative": "RelativeDifferencePrior",
    "quadratic": "QuadraticPrior",
    "logcosh": "LogcoshPrior",
    "pls": "PLSPrior",
}
NUMBERS = {"gamma": "gamma value", "epsilon": "epsilon value", "scalar": "scalar", "alpha": "alpha", "eta": "eta"}


def library() -> Any:
    """The module `stir`, if the script has imported it. PyPI has another project of that name."""
    return module if hasattr(module := sys.modules.get("stir"), "ProjData") else None


def version() -> str:
    """STIR's module gives it only in the name of its folder of documents."""
    return re.findall(r"STIR-(\d+\.\d+)", library().get_STIR_doc_dir())[-1]


def stated(text: str, key: str) -> str:
    """A value from the text in which STIR describes an object; empty if there is no such key."""
    found = re.search(rf"^\s*{re.escape(key)}[^:\n]*:=?(.*)$", text, re.IGNORECASE | re.MULTILINE)
    return found[1].strip() if found else ""


class Adopted:
    """`kinds` are the SIRF classes in whose place it can stand."""

    kinds: ClassVar[tuple[str, ...]]

    def __init__(self, native: Any) -> None:
        self.native = native


class _Exam(Adopted):
    @property
    def modality(self) -> str:
        name = self.native.get_exam_info().imaging_modality.get_name()
        return "" if name == "Unknown" else name


class Image(_Exam):
    kinds = ("ImageData",)

    def dimensions(self) -> tuple[int, ...]:
        return tuple(self.native.shape())

    def voxel_sizes(self) -> tuple[float, ...]:
        return tuple(self.native.get_voxel_size()[axis] for axis in (1, 2, 3))

    def transf_matrix(self) -> Array:
        """From (x, y, z) indices to the patient's axes."""
        first = np.array([self.native.get_min_indices()[axis] for axis in (1, 2, 3)])
        corners = (library().make_IntCoordinate(*(first + step).tolist()) for step in np.eye(4, 3, dtype=int)[:, ::-1])
        places = np.array(
            [[self.native.get_LPS_coordinates_for_indices(at)[axis] for axis in (3, 2, 1)] for at in corners]
        )
        return np.column_stack([*(places[:3] - places[3]), places[3]])

    def as_array(self) -> Array:
        return self.native.as_array()

    def fill(self, values: Array | float) -> None:
        self.native.fill(float(values) if np.isscalar(values) else np.ascontiguousarray(values, np.float32))  # type: ignore[arg-type]

    def clone(self) -> Image:
        return Image(self.native.clone())

    def get_uniform_copy(self, value: float) -> Image:
        made = self.clone()
        made.fill(value)
        return made

    def set_modality(self, name: str) -> None:
        exam = self.native.get_exam_info().clone()
        exam.imaging_modality = library().ImagingModality(name)
        self.native.set_exam_info(exam)

    def raised(self, distance: float) -> Image:
        made, origin = self.clone(), self.native.get_origin()
        made.native.set_origin(library().FloatCartesianCoordinate3D(origin[1] + distance, origin[2], origin[3]))
        return made


class Sinograms(_Exam):
    kinds = ("AcquisitionData", "ScanData")

    def dimensions(self) -> tuple[int, ...]:
        own = self.native
        return (
            own.get_num_tof_poss(),
            own.get_num_non_tof_sinograms(),
            own.get_num_views(),
            own.get_num_tangential_poss(),
        )

    def get_info(self) -> str:
        return self.native.get_proj_data_info().parameter_info()

    def as_array(self) -> Array:
        return self.native.as_array().reshape(self.dimensions())

    def fill(self, values: Array) -> None:
        self.native.fill(np.ascontiguousarray(values, np.float32))

    def get_uniform_copy(self, value: float) -> Sinograms:
        made = library().ProjDataInMemory(self.native.get_exam_info(), self.native.get_proj_data_info())
        made.fill(float(value))
        return Sinograms(made)

    def unnormalise(self, normalisation: Any) -> None:
        normalisation.set_up(self.native.get_exam_info(), self.native.get_proj_data_info())
        normalisation.undo(self.native)

    def write(self, path: str) -> None:
        self.native.write_to_file(path)


class Events(_Exam):
    kinds = ("ListmodeData", "ScanData")

    def acquisition_data_template(self) -> Sinograms:
        return Sinograms(library().ProjDataInMemory(self.native.get_exam_info(), self.native.get_proj_data_info()))

    def histogram(self, template: Sinograms, interval: tuple[float, float], prefix: Path) -> Sinograms:
        """Of its prompts, in a file that begins with this `prefix`."""
        module, frames = library(), library().TimeFrameDefinitions()
        frames.set_num_time_frames(1)
        frames.set_time_frame(1, *interval)
        sorter = module.LmToProjData()
        sorter.set_input_data(self.native)
        sorter.set_template_proj_data_info(template.native.get_proj_data_info())
        sorter.set_output_filename_prefix(str(prefix))
        sorter.set_time_frame_definitions(frames)
        sorter.set_store_delayeds(False)
        self.native.reset()
        sorter.set_up()
        sorter.process_data()
        return Sinograms(module.ProjData.read_from_file(f"{prefix}_f1g1d0b0.hs"))


class Model(Adopted):
    """A pair of projectors, with what STIR's objective function adds: the counts are (P x + additive) / norm."""

    kinds = ("AcquisitionModel",)
    const = False
    acq_templ: Any = None
    img_templ: Any = None

    def __init__(self, native: Any, normalisation: Any = None, additive: Any = None, text: str = "") -> None:
        self.native, self._normalisation, self._additive = native, normalisation, additive
        self.text = text or getattr(native, "parameter_info", str)()
        self.factors: Array | None = None
        self._constant: Array | None = None

    def set_up(self, data: Any, image: Any) -> None:
        info, self.acq_templ, self.img_templ = data.native.get_proj_data_info(), data, image
        self.native.set_up(info, image.native)
        if self._normalisation is not None and not self._normalisation.is_trivial():
            ones = data.get_uniform_copy(1)
            ones.unnormalise(self._normalisation)
            self.factors = ones.as_array()
        if self._additive is not None:
            if Sinograms(self._additive).dimensions() != data.dimensions():
                raise InputError("the additive term does not have the shape of the data")
            self._constant = Sinograms(self._additive).as_array() * (1 if self.factors is None else self.factors)

    def get_linear_acquisition_model(self) -> Model:
        linear = Model(self.native, text=self.text)
        linear.factors, linear.acq_templ, linear.img_templ = self.factors, self.acq_templ, self.img_templ
        return linear

    def forward(self, image: Image, subset: int, subsets: int, out: Any = None) -> Sinograms:
        out = out or self.acq_templ.get_uniform_copy(0)
        self.native.get_forward_projector().forward_project(out.native, image.native, subset, subsets, True)
        if self.factors is not None or self._constant is not None:
            values = out.as_array() * (1 if self.factors is None else self.factors)
            out.fill(values if self._constant is None else values + self._constant)
        return out

    def backward(self, data: Sinograms, subset: int, subsets: int, out: Any = None) -> Image:
        out, weighted = out or self.img_templ.get_uniform_copy(0), data
        if self.factors is not None:
            weighted = data.get_uniform_copy(0)
            weighted.fill(data.as_array() * self.factors)
        out.fill(0)  # parallelproj adds to it
        self.native.get_back_projector().back_project(out.native, weighted.native, subset, subsets)
        return out


class Prior(Adopted):
    kinds = ("Prior",)

    def get_penalisation_factor(self) -> float:
        return self.native.get_penalisation_factor()

    def get_value(self, image: Image) -> float:
        return self.native.compute_value(image.native)

    def get_gradient(self, image: Image) -> Image:
        out = image.get_uniform_copy(0)
        self.native.compute_gradient(out.native, image.native)
        return out


class Objective(Adopted):
    kinds = ("PoissonLogLikelihoodWithLinearModelForMean",)

    def set_up(self, image: Image) -> None:
        if self.native.set_up(image.native) != library().Succeeded(library().Succeeded.yes):
            raise InputError("STIR cannot set up the objective function")

    def set_acquisition_data(self, data: Adopted) -> None:
        self.native.set_input_data(data.native)

    def get_num_subsets(self) -> int:
        return self.native.get_num_subsets()

    def set_num_subsets(self, count: int) -> None:
        self.native.set_num_subsets(count)

    def get_subset_sensitivity(self, subset: int) -> Image:
        return Image(self.native.get_subset_sensitivity(subset))

    def value(self, image: Image) -> float:
        return self.native.compute_objective_function(image.native)

    def gradient(self, image: Image, subset: int, out: Any = None) -> Image:
        out = out or image.get_uniform_copy(0)
        if subset < 0:
            self.native.compute_gradient(out.native, image.native)
        else:
            self.native.compute_sub_gradient(out.native, image.native, subset)
        return out

    def get_backprojection_of_acquisition_ratio(self, image: Image, subset: int, out: Image) -> None:
        self.native.compute_sub_gradient_without_penalty_plus_sensitivity(out.native, image.native, subset)

    def get_prior(self) -> Prior:
        return Prior(self.native.get_prior())

    def prior_facts(self) -> tuple[str, dict[str, float]] | None:
        """Its prior's name in SIRF, and its numbers. STIR reveals them only as text."""
        if self.native.prior_is_zero():
            return None
        text = re.split(r"(?i)prior type\s*:=", self.native.parameter_info())[1]
        text, title = re.split(r"(?im)^\s*end ", text)[0], text.split("\n")[0].strip()
        numbers = {name: float(found) for name, key in NUMBERS.items() if (found := stated(text, key))}
        numbers |= {"only_2d": 1} if stated(text, "only 2D") == "1" else {}
        name = next((name for word, name in PRIORS.items() if word in title.lower()), title)
        return name, {"beta": self.get_prior().get_penalisation_factor(), **numbers}

    def parts(self) -> tuple[Model | None, Sinograms | None]:
        """One for list mode reveals neither."""
        own = self.native
        if not hasattr(own, "get_projector_pair"):
            return None, None
        terms = own.get_normalisation(), own.get_additive_proj_data_sptr(), own.parameter_info()
        return Model(own.get_projector_pair(), *terms), Sinograms(own.get_proj_data())


_CLASSES: dict[str, type[Adopted]] = {
    "FloatVoxelsOnCartesianGrid": Image,
    "ProjData": Sinograms,
    "ListModeData": Events,
    "ProjectorByBinPair": Model,
    "GeneralisedPrior3DFloat": Prior,
    "PoissonLogLikelihoodWithLinearModelForMean3DFloat": Objective,
}


def adopted(value: Any) -> Any:
    """One of STIR's objects with SIRF's calls, and anything else as it is."""
    module = library()
    found = (kind for name, kind in _CLASSES.items() if module is not None and isinstance(value, getattr(module, name)))
    return next((kind(value) for kind in found), value)


def native(value: Any) -> Any:
    """The inverse of `adopted`."""
    return value.native if isinstance(value, Adopted) else value


def spect_templates(path: Path, shape: tuple[int, ...], spacing: tuple[float, ...]) -> tuple[Sinograms, Image]:
    """Zeros like the scan in this file, and an image of them."""
    module, (nz, ny, nx) = library(), shape
    data = Sinograms(module.ProjData.read_from_file(str(path))).get_uniform_copy(0)
    ends = (0, -(ny // 2), -(nx // 2)), (nz - 1, (ny - 1) // 2, (nx - 1) // 2)
    indices = module.IndexRange3D(*(module.make_IntCoordinate(*end) for end in ends))
    places = (module.FloatCartesianCoordinate3D(*own) for own in ((0.0, 0.0, 0.0), spacing))
    return data, Image(module.FloatVoxelsOnCartesianGrid(data.native.get_exam_info(), indices, *places))


def spectub_pair(mu: Image | None, psf: tuple[float, float] | None) -> Any:
    matrix, pair = library().ProjMatrixByBinSPECTUB(), library().ProjectorByBinPairUsingProjMatrixByBin()
    matrix.set_keep_all_views_in_cache(True)
    if mu is not None:
        matrix.set_attenuation_image_sptr(mu.native)
    matrix.set_resolution_model(*(psf or (0.0, 0.0)), True)
    pair.set_proj_matrix_sptr(matrix)
    return pair
