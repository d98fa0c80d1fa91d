"""Write images and scans in the format that the file's suffix names."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, DicomReference, Image, Scan
from sirf_hmc.io import nifti
from sirf_hmc.io.dicom import writer as dicom_writer
from sirf_hmc.io.dicom.quantitative import Acquired
from sirf_hmc.io.files import PathLike, check_free, one_line, write_files
from sirf_hmc.io.interfile import writer as interfile_writer

SUFFIXES = {"image": (".hv", ".h33", ".nii", ".nii.gz", ".dcm"), "scan": (".hs", ".h33")}


def check_writable(path: PathLike, overwrite: bool = False, kind: str | None = None) -> None:
    """Raise now what writing to `path` would raise later. `kind`, "image" or "scan", narrows the suffixes."""
    path = Path(path)
    suffixes = SUFFIXES[kind] if kind else (*SUFFIXES["image"], ".hs")
    if not (path.suffix and path.name.lower().endswith(suffixes)):
        raise InputError(f"{one_line(path)}: the name must end in one of {', '.join(suffixes)}")
    paired = path.suffix.lower() in interfile_writer.DATA_SUFFIXES
    check_free([path, interfile_writer.data_file(path)] if paired else [path], overwrite)


def write_image(
    path: PathLike,
    image: Image,
    *,
    reference: DicomReference | None = None,
    description: str = "",
    patient_from: PathLike | None = None,
    overwrite: bool = False,
    acquired: Acquired | None = None,
) -> None:
    """Write Interfile (.hv, .h33), NIfTI (.nii, .nii.gz) or DICOM NM (.dcm).

    Args:
        path: Its suffix chooses the format.
        image: Stored in single precision.
        reference: For DICOM: the scan's study and frame of reference.
        description: A line for the header.
        patient_from: A DICOM file whose patient fields are copied. Without it, DICOM names no patient.
        overwrite: Replace a file that exists.
        acquired: For DICOM: the scan's times, nuclide and windows, and the image's unit.
    """
    path = Path(path)
    check_writable(path, overwrite, "image")
    image = replace(image, data=_single(image.data))
    suffix = path.suffix.lower()
    if suffix in interfile_writer.DATA_SUFFIXES:
        files = interfile_writer.image_files(path, image, description)
    elif suffix == ".dcm":
        files = {path: dicom_writer.image_bytes(image, reference, description, patient_from, acquired)}
    else:
        files = {path: nifti.image_bytes(image, description, compress=suffix == ".gz")}
    write_files(files, overwrite)


def write_scan(path: PathLike, scan: Scan, overwrite: bool = False) -> None:
    """Write the counts as Interfile. Views that make one orbit are sorted into it, which STIR needs.

    Args:
        path: Ends in .hs for STIR, or .h33 for other programs.
        scan: Its background is not written.
        overwrite: Replace a file that exists.
    """
    check_writable(path, overwrite, "scan")
    write_files(interfile_writer.scan_files(Path(path), replace(scan, counts=_single(scan.counts))), overwrite)


def _single(data: Array) -> Array:
    try:
        with np.errstate(over="raise"):
            return np.asarray(data).astype(np.float32)
    except FloatingPointError:
        raise InputError("the values are too large to be written as 32-bit floats") from None
