"""Tell a file's format by its content, and hand it to that format's reader."""

from collections.abc import Sequence
from pathlib import Path

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Image, Scan
from sirf_hmc.io.acquisition import Acquisition, Numbers, ScanOptions, assemble
from sirf_hmc.io.files import PathLike, about
from sirf_hmc.io.formats import Kind, format_of

_HOLDINGS = {"scan": "SPECT projections", "image": "an already reconstructed image", "regions": "regions"}


def read_scan(
    path: PathLike,
    *,
    window: int | None = None,
    scatter: str | None = None,
    radius: Numbers | None = None,
    start_angle: Numbers | None = None,
    direction: str | None = None,
    pixel_size: Numbers | None = None,
    centre: Sequence[float] | None = None,
    extent: float | None = None,
    position: str | None = None,
) -> Scan:
    """Read SPECT projections from Interfile or DICOM NM.

    `window` counts from 1 and defaults to the photopeak. `scatter`, "dew" or "tew", puts an estimate in
    `.background`. The rest replace the file's geometry: `radius` in mm (one value, or one for each head
    or view), `start_angle` in degrees (the first head's, or one for each), `direction` ("CW" or "CCW"),
    `pixel_size` in mm (one value, or row and bin), `centre` (the scan's middle in patient coordinates),
    `extent` (degrees swept by each head) and `position` ("HFS", "HFP", "FFS" or "FFP"; Interfile only).
    """
    options = ScanOptions(window, scatter, radius, start_angle, direction, pixel_size, centre, extent, position)
    with about(path):
        return assemble(open_scan(Path(path), options), options)


def read_image(path: PathLike) -> Image:
    """Read an image from Interfile, NIfTI, NRRD or DICOM.

    Args:
        path: The file. For a DICOM series, one of its files, a folder above them, or a DICOMDIR.

    Returns:
        The values on their own grid, with notes on how they were read. A CT has the unit "HU".
    """
    with about(path):
        form = format_of(Path(path))
        kind = form.kind(Path(path), "image")
        if kind != "image" or form.image is None:
            advice = "; give it as regions=, or to read_regions" if kind == "regions" else ""
            raise InputError(f"it holds {_HOLDINGS[kind]}, not an image{advice}")
        return form.image(Path(path))


def input_files(path: PathLike, wanted: Kind | None = None) -> list[Path]:
    """Every file that goes into what is read from `path`.

    Args:
        path: A file or a folder.
        wanted: "scan", "image" or "regions": what to take from a folder that may hold several of these.

    Returns:
        The files, in a fixed order.
    """
    with about(path):
        return format_of(Path(path)).files_of(Path(path), wanted)


def open_scan(path: Path, options: ScanOptions) -> Acquisition:
    form = format_of(path)
    kind = form.kind(path, "scan")
    if kind != "scan" or form.scan is None:
        raise InputError(f"it holds {_HOLDINGS[kind]}; give the file of tomographic projections")
    return form.scan(path, options)


def identify(path: Path, wanted: Kind | None = None) -> tuple[str, str]:
    """The format, and whether it holds a "scan", an "image" or "regions". For a folder, `wanted` decides."""
    form = format_of(path)
    return form.name, form.kind(path, wanted)
