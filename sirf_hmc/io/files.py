"""File-system access: errors that name the file, and writes that are atomic and lose nothing."""

import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from sirf_hmc.errors import InputError

PathLike = str | os.PathLike[str]


def one_line(text: object, limit: int = 300) -> str:
    line = "".join(c if c.isprintable() else " " for c in str(text)[: limit + 1])
    return line if len(line) <= limit else line[:limit] + "..."


@contextmanager
def about(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{one_line(path)}: {error}") from None
    except OSError as error:
        raise InputError(f"{one_line(path)}: {error.strerror or 'it cannot be read'}") from None


def first_bytes(path: Path, count: int) -> bytes:
    if not path.is_file():
        raise InputError("it is not a regular file" if path.exists() else "there is no such file")
    with path.open("rb") as stream:
        return stream.read(count)


def check_free(paths: Iterable[Path], overwrite: bool) -> None:
    for path in paths:
        with about(path):
            if path.is_dir():
                raise InputError("it is a folder; give a file name")
            if os.path.lexists(path) and not overwrite:
                raise InputError("it already exists; choose another name, or give overwrite=True")
            folder = next(parent for parent in path.absolute().parents if parent.exists())
            if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
                raise InputError(f"{one_line(folder)} is not a folder that can be written to")


def write_files(contents: Mapping[Path, bytes], overwrite: bool) -> None:
    """Write every file in full under a spare name, then name them in order: put a header last."""
    check_free(contents, overwrite)
    spares = {path: path.with_name(f".{secrets.token_hex(8)}.part") for path in contents}
    try:
        for path, spare in spares.items():
            with about(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                with spare.open("xb") as stream:
                    stream.write(contents[path])
                    stream.flush()
                    os.fsync(stream.fileno())
        for path, spare in spares.items():
            with about(path):
                _publish(spare, path, overwrite)
    finally:
        for spare in spares.values():
            spare.unlink(missing_ok=True)


def _publish(spare: Path, path: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            # Unlike a rename, a link fails if another process has taken the name meanwhile.
            path.hardlink_to(spare)
            return
        except OSError:
            if os.path.lexists(path):
                raise
    spare.replace(path)
