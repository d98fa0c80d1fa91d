"""The inside of closed outlines in one plane, found along lines of constant y."""

from collections.abc import Sequence

import numpy as np
from skimage.measure import points_in_poly

from sirf_hmc.geometry import Array

LINES = 16  # For each row of pixels.


def area(polygon: Array) -> float:
    x, y = (polygon - polygon[0]).T
    return abs(float(x @ np.roll(y, -1) - y @ np.roll(x, -1))) / 2


def signs_of(polygons: Sequence[Array]) -> list[int]:
    """1 for an outline that adds, -1 for a hole, and 0 for a copy. An outline in a hole adds again."""
    areas = [area(polygon) for polygon in polygons]
    boxes = np.array([[*polygon.min(axis=0), *-polygon.max(axis=0)] for polygon in polygons])
    signs = [0] * len(polygons)
    for inner in np.argsort(areas, kind="stable")[::-1].tolist():
        around = [n for n in np.flatnonzero((boxes <= boxes[inner] + 0.01).all(axis=1)).tolist() if signs[n]]
        if any(np.isclose(areas[n], areas[inner]) and np.allclose(boxes[n], boxes[inner]) for n in around):
            continue
        depth = sum(signs[n] for n in around if _encloses(polygons[n], polygons[inner]))
        signs[inner] = -1 if depth > 0 else 1
    return signs


def _encloses(outer: Array, inner: Array) -> bool:
    # A hole may touch the outline around it, so its corners are moved a little toward its middle.
    corners = inner[:: 1 + len(inner) // 64]
    return bool(points_in_poly(corners + 1e-3 * (inner.mean(axis=0) - corners), outer).mean() > 0.9)


def spans(polygons: Sequence[Array], signs: Sequence[int] | None, heights: Array) -> tuple[Array, Array, Array]:
    """The line, first x and last x of each stretch that is inside, in order.

    `heights` are the lines' rising y. With no `signs`, the outlines combine by exclusive or. Each by
    itself follows the even-odd rule, which leaves out a keyhole's channel and the hole it leads to.
    """
    crossings = [_crossings(polygon, heights) for polygon in polygons]
    line, x = (np.concatenate(part) for part in zip(*crossings, strict=True))
    weights = signs or [1] * len(polygons)
    turns = np.concatenate([np.resize([w, -w], len(own)) for w, (own, _) in zip(weights, crossings, strict=True)])
    order = np.lexsort((x, line))
    line, x, depth = line[order], x[order], np.cumsum(turns[order])
    inside = np.flatnonzero(depth > 0 if signs else depth % 2)
    return line[inside], x[inside], x[inside + 1]


def _crossings(polygon: Array, heights: Array) -> tuple[Array, Array]:
    start, end = polygon, np.roll(polygon, -1, axis=0)
    first, stop = np.sort(np.searchsorted(heights, [start[:, 1], end[:, 1]]), axis=0)
    counts = stop - first
    edge = np.repeat(np.arange(len(polygon)), counts)
    line = np.arange(counts.sum()) + np.repeat(stop - np.cumsum(counts), counts)
    (x, y), (dx, dy) = start[edge].T, (end - start)[edge].T
    x = x + (heights[line] - y) / dy * dx
    order = np.lexsort((x, line))
    return line[order], x[order]


def holds(polygons: Sequence[Array], signs: Sequence[int] | None, points: Array) -> Array:
    """Whether each point (x, y) is inside."""
    heights, own = np.unique(points[:, 1].round(6), return_inverse=True)
    line, first, last = spans(polygons, signs, heights)
    # Complex numbers sort by their real part first.
    ends = np.column_stack([line + 1j * first, line + 1j * last]).ravel()
    return np.searchsorted(ends, own + 1j * points[:, 0], side="right") % 2 == 1


def coverage(polygons: Sequence[Array], signs: Sequence[int] | None, shape: tuple[int, int]) -> Array:
    """The part of each pixel that is inside. Pixel (row, column) spans x from column to column + 1."""
    rows, columns = shape
    line, first, last = spans(polygons, signs, (np.arange(rows * LINES) + 0.5) / LINES)
    changes = np.zeros((rows, columns + 2))
    for ends, sign in ((first, 1), (last, -1)):
        column, part = np.divmod(np.clip(ends, 0, columns), 1)
        np.add.at(changes, (line // LINES, column.astype(int)), sign * (1 - part))
        np.add.at(changes, (line // LINES, column.astype(int) + 1), sign * part)
    return np.clip(np.cumsum(changes, axis=1)[:, :columns] / LINES, 0, 1).astype(np.float32)
