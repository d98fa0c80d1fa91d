"""Broad moves of a smooth field. Voxel by voxel, a chain would only diffuse through them where the counts are few.

The moves are hat functions on ever coarser grids, added together, as in the preconditioner of Bramble, Pasciak and Xu
(Math. Comp. 55, 1990).
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array, hstack, identity, kron
from torch import Tensor

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array

FINEST = 4  # cells between the nodes of the first grid


def _hats(places: Array, spacing: int, nodes: int) -> csr_array:
    """(place, node): linear interpolation along one axis."""
    before, part = np.divmod(places, spacing)
    weights, columns = np.column_stack([spacing - part, part]) / spacing, np.column_stack([before, before + 1])
    return csr_array((weights.ravel(), columns.ravel(), 2 * np.arange(places.size + 1)), (places.size, nodes))


def _along(size: int, spacing: int) -> csr_array:
    return _hats(np.arange(size), spacing, (size - 1) // spacing + 2)


@compiled(fastmath=True)
def _spread(lines: Array, nodes: Array, near: Array, far: Array, out: Array) -> None:
    for i in range(nodes.size):
        out[i] += near[i] * lines[nodes[i]] + far[i] * lines[nodes[i] + np.uint32(1)]


@compiled(fastmath=True)
def _gather(values: Array, nodes: Array, near: Array, far: Array, lines: Array) -> None:
    """The cells between two nodes come in a row, and are summed in registers."""
    node, first, second = nodes[0], np.float32(0), np.float32(0)
    for i in range(nodes.size):
        if nodes[i] != node:
            lines[node] += first
            lines[node + np.uint32(1)] += second
            node, first, second = nodes[i], np.float32(0), np.float32(0)
        first += near[i] * values[i]
        second += far[i] * values[i]
    lines[node] += first
    lines[node + np.uint32(1)] += second


class BroadMoves:
    """Each move is `width` sds long, given all else. They act on a vector's first coordinates, which are the cells.

    Args:
        places: (3, cell), in voxels.
        moved: How far each cell goes for a unit of the field; 0 if it takes no part.
        laplacian: The prior's curvature.
        held: For each cell, a bound on the data's curvature when its neighbours move with it.
        width: See above.
    """

    def __init__(self, places: Array, moved: Array, laplacian: csr_array, held: Array, width: float) -> None:
        z, y, x = places - places.min(axis=1, keepdims=True)
        nz, ny, nx = z.max() + 1, y.max() + 1, x.max() // FINEST + 2
        # Interpolating along x last leaves two terms for each cell, and not eight.
        nodes, part = np.divmod((z * ny + y) * nx * FINEST + x, FINEST)
        weights = (moved * np.array([FINEST - part, part]) / FINEST).astype(np.float32)
        self._cells = nodes.astype(np.uint32), *weights
        self._z, self._y = (torch.tensor(_along(n, FINEST).toarray(), dtype=torch.float32) for n in (nz, ny))
        self._shape = shape = [self._z.shape[1], self._y.shape[1], int(nx)]
        rows, planes = self._interpolations()
        finest = rows @ planes
        curvature, lumped, totals = finest.T @ (laplacian @ finest), finest.T @ held, finest.sum(axis=0)
        spread, levels = csr_array(identity(finest.shape[1])), []
        while True:
            stiffness = (spread * (curvature @ spread)).sum(axis=0) + spread.T @ lumped
            kept = np.flatnonzero(spread.T @ totals > 1)
            levels.append(spread[:, kept] @ diags_array(width / np.sqrt(stiffness[kept] + 1)))
            if max(shape) <= 4:
                break
            steps = [_along(size, 2) for size in shape]
            spread, shape = spread @ csr_array(kron(kron(*steps[:2]), steps[2], "csr")), [s.shape[1] for s in steps]
        self._levels = csr_array(hstack(levels), dtype=np.float32)
        self.size = self._levels.shape[1]

    def _interpolations(self) -> tuple[csr_array, csr_array]:
        nodes, *weights = self._cells
        planes = csr_array(
            kron(kron(csr_array(self._z.numpy()), self._y.numpy(), "csr"), identity(self._shape[2]), "csr")
        )
        entries = np.column_stack(weights).ravel(), (nodes.astype(int)[:, None] + [0, 1]).ravel()
        return csr_array((*entries, 2 * np.arange(nodes.size + 1)), (nodes.size, planes.shape[0])), planes

    def factors(self) -> list[csr_array]:
        """Their product is (cell, move)."""
        return [*self._interpolations(), self._levels]

    def spread(self, momenta: Tensor, time: float, q: Tensor) -> None:
        nodes = torch.from_numpy(self._levels @ (time * momenta).float().numpy()).view(self._shape[0], -1)
        lines = self._y @ (self._z @ nodes).view(-1, *self._shape[1:])
        _spread(lines.numpy().ravel(), *self._cells, q.numpy())

    def gathered(self, push: Tensor) -> Tensor:
        lines = torch.zeros(len(self._z), len(self._y), self._shape[2], dtype=torch.float32)
        _gather(push.numpy(), *self._cells, lines.numpy().ravel())
        nodes = self._z.T @ (self._y.T @ lines).flatten(1)
        return torch.from_numpy(nodes.numpy().ravel() @ self._levels)
