"""The errors and warnings that users are meant to read."""

import logging

log = logging.getLogger("sirf_hmc")


class InputError(ValueError):
    """Bad input. The message is one line that names the cause."""


class ConvergenceWarning(UserWarning):
    """A run ended, but its intervals cannot be trusted."""


def shape_text(shape: tuple[int, ...]) -> str:
    return "x".join(str(n) for n in shape) or "a single number"
