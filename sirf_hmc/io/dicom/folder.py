"""List the DICOM files under a folder or a DICOMDIR."""

import os
from collections.abc import Iterator
from pathlib import Path

from pydicom.dataset import Dataset
from pydicom.uid import MediaStorageDirectoryStorage

from sirf_hmc.errors import InputError
from sirf_hmc.io.dicom.file import guarded, items, listed, looks_like_dicom, read_header
from sirf_hmc.io.files import about, first_bytes

MAX_FILES = 100_000


def is_folder(path: Path) -> bool:
    """Whether `path` stands for many files: it is a folder, or a DICOMDIR under any name."""
    if path.is_dir():
        return True
    if not looks_like_dicom(first_bytes(path, 132)):
        return False
    with guarded():
        return _is_index(read_header(path))


def folder_of(path: Path) -> Path:
    """The folder that holds the files which a folder or a DICOMDIR stands for."""
    return path if path.is_dir() else path.parent


def dicom_headers(path: Path, nested: bool = True) -> dict[Path, Dataset]:
    """The headers of the DICOM files under a folder, or of those that a DICOMDIR lists.

    Other files, hidden ones and DICOMDIRs are passed over. pydicom parses lazily, so use the
    headers inside `guarded()`.

    Args:
        path: A folder or a DICOMDIR.
        nested: Whether to look in the folders inside it too.

    Returns:
        Each file's header, without its pixels, in the order of the paths.
    """
    folder = folder_of(path)
    files = files_under(folder, nested)
    if path.is_dir():
        return _headers(files, folder)
    # Matched against what is there, since discs change the case of names, and a record could point anywhere.
    names, instances = _records(path)
    named = [file for file in files if _disc_name(file.relative_to(folder).parts) in names]
    headers = _headers(named, folder)
    if not headers:
        # Its folders were renamed, or, as Philips has it, it lists only a further index for each study.
        indexed = {file.parent for file in named}
        with guarded():
            headers = {
                file: header
                for file, header in _headers(files, folder).items()
                if str(header.get("SOPInstanceUID")) in instances or indexed.intersection(file.parents)
            }
    if not headers:
        raise InputError("none of the files that this DICOMDIR lists are beside it; give their folder")
    return headers


def _headers(files: list[Path], folder: Path) -> dict[Path, Dataset]:
    headers = {}
    for file in files:
        with about(file.relative_to(folder)):
            header = _header(file)
        if header is not None:
            headers[file] = header
    return headers


def files_under(folder: Path, nested: bool = True) -> list[Path]:
    """The regular files that are not hidden, sorted. A folder that is linked twice is read once."""
    found = []
    for file in _walk(folder, nested, set()):
        found.append(file)
        if len(found) > MAX_FILES:
            raise InputError(f"the folder holds more than {MAX_FILES} files; give a folder inside it")
    return sorted(found)


def _walk(folder: Path, nested: bool, seen: set[str]) -> Iterator[Path]:
    seen.add(os.path.realpath(folder))
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith("."):
            continue
        if entry.is_file():
            yield entry
        elif nested and entry.is_dir() and os.access(entry, os.R_OK | os.X_OK):
            target = Path(os.path.realpath(entry))
            if str(target) not in seen and target not in folder.resolve().parents:
                yield from _walk(entry, nested, seen)


def _header(file: Path) -> Dataset | None:
    start = first_bytes(file, 132)
    if not looks_like_dicom(start):
        return None
    try:
        with guarded():
            header = read_header(file)
            return None if _is_index(header) else header
    except InputError:
        if start[128:] == b"DICM":
            raise
        return None  # Raw data can start as a DICOM file with no preamble does.


def _is_index(header: Dataset) -> bool:
    stated = header.file_meta.get("MediaStorageSOPClassUID")
    return stated == MediaStorageDirectoryStorage or "DirectoryRecordSequence" in header


def _records(index: Path) -> tuple[set[str], set[str]]:
    """The paths and the instance UIDs that a DICOMDIR lists."""
    with guarded():
        records = items(read_header(index), "DirectoryRecordSequence")
        names = {_disc_name(tuple(map(str, listed(record.get("ReferencedFileID"))))) for record in records}
        return names, {str(uid) for record in records for uid in listed(record.get("ReferencedSOPInstanceUIDInFile"))}


def _disc_name(parts: tuple[str, ...]) -> str:
    """A path without the case, and the ending ".;1", that ISO 9660 may give it."""
    return "/".join(parts).upper().removesuffix(";1").removesuffix(".")
