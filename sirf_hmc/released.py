"""Module paths and names that were released and have since moved. Programs that use them keep working."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

PACKAGE = "sirf_hmc."

MODULES = {
    **{f"io.dicom_{name}": f"io.dicom.{name}" for name in ("file", "image", "placement", "scan", "writer")},
    **{f"io.interfile_{name}": f"io.interfile.{name}" for name in ("data", "header", "image", "scan", "writer")},
    **{f"operators.spect_{name}": f"operators.spect.{name}" for name in ("attenuation", "kernels", "plan")},
    **{f"operators.sirf_{name}": f"operators.sirf.{name}" for name in ("data", "runtime", "spect")},
    "io.simind": "io.interfile.simind",
    "analysis.formulas": "ensemble.formulas",
    "operators.recipes": "operators.storage",
    "operators.spectub": "operators.sirf.spectub",
    "workflow.blocks": "workflow.stretches",
    "workflow.subjects": "workflow.truths",
}

# For each module as it is named today: where its released names went, as "name", or "old name:new name".
NAMES = {
    "analysis.regions": {"analysis.shapes": "SLACK"},
    "io.background": {"io.acquisition": "ANGLE_TOLERANCE:SAME_ANGLE"},
    "io.dicom.placement": {"io.dicom.flips": "NOMINAL angle_between turn_frames"},
    "io.reading": {"io.scans": "open_scan read_scan"},
    "report.figures": {"report.panels": "WIDTH"},
    "report.page": {"legacy": "OPERATORS"},
    "report.tables": {
        "analysis.spreadsheet": "NUMBERS csv_bytes write_csv",
        "workflow.additions": "add_regions",
        "workflow.results": "write_tables writing",
    },
    "analysis.projection": {"legacy": "Moments whole"},
    "cli.answers": {"cli.questions": "PAIRS SINGLES"},
    "ensemble.store": {"ensemble.soundness": "STATS"},
    "model.measurement": {
        "model.data_sets": "LIKELIHOODS Measurement:DataSet Source:Observations",
        "model.terms": "Fit:DataTerm ProjectedFit:ProjectedTerm REACH",
    },
    "model.objective": {"model.objective": "ObjectiveFit:ObjectiveTerm"},
    "operators.storage": {"legacy": "from_recipe to_recipe", "operators.matrix": "LARGEST_MATRIX"},
    "sampling.chain": {"sampling.chain": "Recipe:Dynamics", "sampling.checkpoint": "from_arrays to_arrays"},
    "workflow.files": {"workflow.provenance": "digest"},
    "workflow.stretches": {"workflow.stretches": "Block:Stretch"},
    "io.attenuation": {"io.hounsfield": "CT_ENERGY"},
    "geometry": {"collimators": "FWHM_PER_SIGMA checked_psf psf_from_collimator psf_from_fwhm"},
    "operators.spect": {"operators.spect.projector": "SPECTProjector"},
    "operators.sirf": {"operators.sirf.operator": "ADJOINT_LIMIT REPEAT_LIMIT SIRFOperator check_operator"},
}


class _Alias(Loader):
    def __init__(self, target: str) -> None:
        self._target = target

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(PACKAGE + self._target)


class _Forwarding(Loader):
    """Loads a module as usual, then lets it find the names that have left it."""

    def __init__(self, loader: Loader, homes: dict[str, str]) -> None:
        self._loader, self._homes = loader, homes

    def exec_module(self, module: ModuleType) -> None:
        def find(name: str) -> object:
            for home, names in self._homes.items():
                for old, _, new in (entry.partition(":") for entry in names.split()):
                    if old == name:
                        return getattr(import_module(PACKAGE + home), new or old)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        assert module.__spec__ is not None
        module.__spec__.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        vars(module)["__getattr__"] = find


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        own = name.removeprefix(PACKAGE) if name.startswith(PACKAGE) else None
        if own in MODULES:
            return ModuleSpec(name, _Alias(MODULES[own]))
        if own not in NAMES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is not None and spec.loader is not None:
            spec.loader = _Forwarding(spec.loader, NAMES[own])
        return spec


def keep_importable() -> None:
    """The finder answers for this package's listed modules, and for no others."""
    sys.meta_path.insert(0, _Finder())
