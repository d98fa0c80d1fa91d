"""What a script has told a reconstructor, and the posterior's data term that follows from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sirf_hmc.analysis.regions import Labels, Margin
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.objective import ObjectiveSource
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.sirf.data import require_grid
from sirf_hmc.operators.sirf.operator import SIRFOperator
from sirf_hmc.operators.sirf.runtime import stir
from sirf_hmc.operators.sirf.spect import FastSPECTModel


@dataclass
class Problem:
    objective: Any = None
    data: Any = None
    model: Any = None
    prepared: ObjectiveSource | None = None  # as in SIRF, the objective is set up once and not for every run

    @property
    def revealed(self) -> bool:
        return self.data is not None and self.model is not None

    def measurement(self, image: Any, background: Any = None, bin_mask: Any = None, **likelihood: Any) -> DataSet:
        """The counts with the model, from `set_input` and `set_acquisition_model`."""
        operator: Operator
        if isinstance(self.model, FastSPECTModel):
            self.model.set_up(self.data, image)
            operator, counts = self.model.operator, self.model.views(self.data)
            extra: Array | float = 0.0 if background is None else self.model.views(background)
            mask = None if bin_mask is None else self.model.views(bin_mask)
            return DataSet(operator, counts, self.model.background + extra, bin_mask=mask, **likelihood)
        return DataSet(
            SIRFOperator(self.model, image, self.data), self.data, background, bin_mask=bin_mask, **likelihood
        )

    def source(self, image: Any, **options: Any) -> DataSet | ObjectiveSource:
        """`options` are those of `DataSet`."""
        if self.objective is None:
            if not self.revealed:
                raise InputError("call set_objective_function, or both set_input and set_acquisition_model, first")
            return self.measurement(image, **options)
        if self.prepared is None:
            self.prepared = ObjectiveSource(self.objective, image, self.data, self.model)
        source = self.prepared.renewed()
        if self.revealed:
            plain = self.measurement(image)
            if not source.agrees_with(plain):
                raise InputError("the objective function's data or model are not those given to the reconstructor")
            if source.own_prior is None:
                # The same posterior for one projection less in each trajectory, and with no cap on y/m.
                return self.measurement(image, **options)
            source.reveal(plain)
        changed = [name for name in ("background", "weights", "precision", "bin_mask") if options.get(name) is not None]
        if changed or options.get("likelihood", "poisson") != "poisson":
            raise InputError(
                f"an objective function fixes the likelihood, so {(changed or ['chi2'])[0]} cannot be used; call "
                "set_input and set_acquisition_model in its place, and give any prior as prior="
            )
        return source


def check_images(value: Any, grid: ImageGrid, name: str) -> None:
    """Refuse any `ImageData` among masks or regions that is not on `grid`: as an array it might still fit."""
    if isinstance(value, stir().ImageData):
        require_grid(value, grid, name)
    elif isinstance(value, Mapping):
        for key, item in value.items():
            check_images(item, grid, f'region "{key}"')
    elif isinstance(value, list | tuple):
        for item in value:
            check_images(item, grid, name)
    elif isinstance(value, Labels | Margin):
        check_images(value.image if isinstance(value, Labels) else value.regions, grid, name)
