"""Find a class by the name that a run stored. Only classes that the program has defined can be found."""

from collections.abc import Iterator
from typing import TypeVar

T = TypeVar("T")


def _descendants(base: type) -> Iterator[type]:
    children: list[type] = base.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)


def own_kind(cls: type) -> str:
    """A subclass that only inherits its `kind` would be rebuilt as its parent, so it has none."""
    return vars(cls).get("kind", "")


def class_of(base: type[T], kind: str) -> type[T] | None:
    """The latest definition wins, as a notebook may run one twice."""
    return next((cls for cls in reversed(list(_descendants(base))) if kind and own_kind(cls) == kind), None)
