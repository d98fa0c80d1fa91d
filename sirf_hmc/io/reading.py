"""Tell a file's format by its content, and hand it to that format's reader."""

from collections.abc import Sequence
from pathlib import Path

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Image, Scan
from sirf_hmc.io import nifti
from sirf_hmc.io.acquisition import Acquisition, Numbers, ScanOptions, assemble
from sirf_hmc.io.dicom import file as dicom_file
from sirf_hmc.io.dicom import image as dicom_image
from sirf_hmc.io.dicom import scan as dicom_scan
from sirf_hmc.io.files import PathLike, about, first_bytes
from sirf_hmc.io.interfile import image as interfile_image
from sirf_hmc.io.interfile import scan as interfile_scan
from sirf_hmc.io.interfile import simind
from sirf_hmc.io.interfile.data import data_path
from sirf_hmc.io.interfile.header import Header, looks_like_interfile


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
    """Read an image from Interfile, NIfTI, reconstructed DICOM NM, or a CT series (its folder or one file)."""
    with about(path):
        form, kind = identify(Path(path))
        if kind != "image":
            raise InputError("it holds SPECT projections, not an image")
        if form == "Interfile":
            return interfile_image.read_image(Header(Path(path)))
        return nifti.read_image(Path(path)) if form == "NIfTI" else dicom_image.read_image(Path(path))


def input_files(path: PathLike) -> list[Path]:
    """Every file that goes into the scan or image at `path`."""
    with about(path):
        path = Path(path)
        form, kind = identify(path)
        if form == "Interfile":
            header = Header(path)
            try:
                orbit = simind.orbit_file(header) if simind.wrote(header) else None
            except InputError:  # Then the scan can only have been read with a radius given.
                orbit = None
            return list(dict.fromkeys([path, data_path(header), *([orbit] if orbit else [])]))
        return dicom_image.series_files(path) if (form, kind) == ("DICOM", "image") else [path]


def open_scan(path: Path, options: ScanOptions) -> Acquisition:
    form, kind = identify(path)
    if kind != "scan":
        what = "a folder; give the file" if path.is_dir() else "an already reconstructed image; give the file"
        raise InputError(f"it is {what} of tomographic projections")
    if form == "Interfile":
        return interfile_scan.open_scan(Header(path), options)
    return dicom_scan.open_scan(path, options)


def identify(path: Path) -> tuple[str, str]:
    """The format, and whether it holds a "scan" or an "image"."""
    if path.is_dir():
        return "DICOM", "image"
    start = first_bytes(path, 65536)
    if not start:
        raise InputError("the file is empty")
    if dicom_file.looks_like_dicom(start):
        return "DICOM", dicom_file.kind(path)
    if nifti.looks_like_nifti(start):
        return "NIfTI", "image"
    if looks_like_interfile(start):
        return "Interfile", Header(path).kind()
    raise InputError("it is not DICOM, NIfTI or an Interfile header; for Interfile, give the header, not the data")
