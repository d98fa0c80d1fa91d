"""Broad moves of a smooth field. Voxel by voxel, a chain would only diffuse through them where the counts are few.

The moves are hat functions on ever coarser grids, added together, as in the preconditioner of Bramble, Pasciak and Xu
(Math. Comp. 55, 1990).
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack, identity, kron

from sirf_hmc.geometry import Array

FINEST = 4  # cells between the nodes of the first grid


def _hats(places: Array, spacing: int, nodes: int) -> csr_array:
    """(place, node): linear interpolation along one axis."""
    before, part = np.divmod(places, spacing)
    weights, columns = np.column_stack([spacing - part, part]) / spacing, np.column_stack([before, before + 1])
    return csr_array((weights.ravel(), columns.ravel(), 2 * np.arange(places.size + 1)), (places.size, nodes))


def _along(size: int, spacing: int) -> csr_array:
    return _hats(np.arange(size), spacing, (size - 1) // spacing + 2)


def broad_moves(places: Array, moved: Array, laplacian: csr_array, held: Array, width: float) -> list[csr_array]:
    """Factors whose product is (cell, move). Each move is `width` sds long, given all else.

    Args:
        places: (3, cell), in voxels.
        moved: How far each cell goes for a unit of the field; 0 if it takes no part.
        laplacian: The prior's curvature.
        held: For each cell, a bound on the data's curvature when its neighbours move with it.
        width: See above.
    """
    z, y, x = places - places.min(axis=1, keepdims=True)
    nz, ny, nx = z.max() + 1, y.max() + 1, x.max() // FINEST + 2
    # Interpolating along x last leaves two terms for each cell, and not eight.
    rows = diags_array(moved) @ _hats((z * ny + y) * nx * FINEST + x, FINEST, nz * ny * nx)
    used = np.unique(rows.indices)
    first, second = _along(nz, FINEST), _along(ny, FINEST)
    factors = [rows[:, used], csr_array(kron(kron(first, second), identity(nx), "csr"))[used]]
    finest, shape = factors[0] @ factors[1], [first.shape[1], second.shape[1], nx]
    curvature, lumped = finest.T @ (laplacian @ finest), finest.T @ held
    spread, levels = csr_array(identity(finest.shape[1])), []
    while True:
        stiffness = (spread * (curvature @ spread)).sum(axis=0) + spread.T @ lumped
        kept = np.flatnonzero(spread.T @ finest.sum(axis=0) > 1)
        levels.append(spread[:, kept] @ diags_array(width / np.sqrt(stiffness[kept] + 1)))
        if max(shape) <= 4:
            return [csr_array(factor, dtype=np.float32) for factor in (*factors, hstack(levels))]
        steps = [_along(size, 2) for size in shape]
        spread, shape = spread @ csr_array(kron(kron(*steps[:2]), steps[2], "csr")), [s.shape[1] for s in steps]
