"""The package names an option as its Python keyword, "radius=". On the command line that is spelt "--radius"."""

import argparse
import re
from functools import cache

from sirf_hmc.keywords import SampleOptions, names_of

# Options that are not in those groups of keywords.
OTHERS = (
    "background",
    "prior",
    "support",
    "regions",
    "outlines",
    "bin_mask",
    "trust_frame",
    "output",
    "overwrite",
    "iterations",
    "curve",
    "scan_error",
)

# Text in quotes is the user's own, and is matched first so that it stays as it is.
_KEYWORD = re.compile(
    r"""  "[^"]*"  |  (?<!\w)'[^']*'
    | (?<=[ (]) (?P<name>[a-z_]+) = (?P<value>True | '[\w-]+' | -?[0-9]+(?:\.[0-9]+)? | \([-0-9, ]+\))?
      (?=[\s,;:)] | \.(?:\s|$) | $)""",
    re.VERBOSE,
)


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def flags_of(parser: argparse.ArgumentParser) -> set[str]:
    """Every option of a parser and of its commands."""
    found: set[str] = set()
    for action in parser._actions:
        found.update(action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            found.update(*(flags_of(command) for command in action.choices.values()))
    return found


def with_flags(text: str, flags: set[str]) -> str:
    """`text`, with each keyword that is one of `flags` spelt as that flag."""

    def respelt(match: re.Match[str]) -> str:
        if not match["name"] or flag(match["name"]) not in flags:
            return match[0]
        value = re.sub("[(),']|^True$", "", match["value"] or "")
        return f"{flag(match['name'])} {value}".strip()

    return _KEYWORD.sub(respelt, " " + text)[1:]


def spelt(text: object) -> str:
    """A message of the package's, for the terminal."""
    return with_flags(str(text), _known())


@cache
def _known() -> set[str]:
    return {flag(name) for name in (*names_of(SampleOptions), *OTHERS)}
