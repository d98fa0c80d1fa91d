"""A list-mode file's prompts as sinograms, sorted by STIR itself, which knows each scanner's format."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

from sirf_hmc.errors import InputError
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.runtime import borrowed, explained, stir

WHOLE = 0.0, 1e7  # seconds


def histogram(events: Any, template: Any, interval: tuple[float, float] | None) -> Any:
    """In memory, and shaped like the `template`; by default like the file's own."""
    with tempfile.TemporaryDirectory() as folder, borrowed(), explained("sort the list-mode data"):
        template, prefix = template or events.acquisition_data_template(), Path(folder) / "prompts"
        if isinstance(events, plain.Events):
            on_disk = events.histogram(template, interval or WHOLE, prefix)
        else:
            sorter = stir().ListmodeToSinograms()
            sorter.set_input(events)
            sorter.set_template(template)
            sorter.set_output_prefix(str(prefix))
            sorter.set_time_interval(*interval or WHOLE)
            sorter.flag_on("store_prompts")
            sorter.flag_off("store_delayeds")
            sorter.set_up()
            sorter.process()
            on_disk = sorter.get_output()
        counts, data = on_disk.as_array(), template.get_uniform_copy(0)
    if not counts.any():
        raise InputError(
            "the list-mode data hold no prompts" + " from {:g} to {:g} s".format(*interval or WHOLE) * bool(interval)
        )
    data.fill(counts)
    return data
