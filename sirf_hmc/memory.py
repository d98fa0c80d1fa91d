"""Hand freed memory back between a run's stages."""

import ctypes
import platform


def release_memory() -> None:
    """glibc keeps what each thread has freed, so one stage's peak would otherwise add to the next one's."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
