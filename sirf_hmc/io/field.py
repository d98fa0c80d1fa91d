"""Where a CT has data, and whether the body stays inside that field."""

import numpy as np
from scipy import ndimage

from sirf_hmc.geometry import Array, Image, ImageGrid
from sirf_hmc.io.hounsfield import PADDING, CTImage
from sirf_hmc.io.orientation import turned_to
from sirf_hmc.io.resample import placed

# All in mm.
STEP = 3.0  # Fine enough to tell a limb from a couch's shell.
LIMB = 18.0  # Thinner things are shells, straps and blankets.
CONTACT = 20.0  # The length of the field's edge, in one slice, that tissue must cover.
COUCH = 60.0  # The thickest solid table top.


def ct_field(image: Image) -> Array:
    """True where the CT was reconstructed: inside its circle, if it has one, and not padding."""
    field = image.data > PADDING
    (_, y, x), (_, *pixel) = image.grid.offsets(), image.grid.spacing
    stated = image.diameter if isinstance(image, CTImage) else None
    radius = (stated or min(np.multiply(image.shape[1:], pixel))) / 2
    beyond = (np.hypot(y, x)[0] - radius) / max(pixel)
    sample = image.data[:: 1 + len(image.data) // 16]
    # Some scanners reconstruct the corners too; the others fill them with one value, which may be air's.
    corners = sample[:, beyond > 1.5]
    if not corners.size or np.ptp(corners) > 0 or corners.flat[0] > -990:
        return field
    ring = sample[:, (beyond > -4) & (beyond < -1.5)]
    if stated or (ring.size and np.mean(ring != corners.flat[0]) > 0.25):
        field &= beyond <= 0
    return field


def cut_slices(tissue: Image, field: Array, grid: ImageGrid, margin: float) -> int:
    """In how many slices of `grid` the body meets the side of a map's field.

    `tissue` is a mask, and `field` one on the same voxels. A meeting counts if it is more than
    `margin` voxels inside the sides of `grid`.
    """
    source = placed(tissue.grid, grid)
    turned = turned_to(Image(tissue.data, source), grid.axes)
    steps = np.maximum(np.rint(STEP / np.array(turned.grid.spacing)), 1).astype(int)
    coarse = tuple(slice(None, None, step) for step in steps)
    inside = turned_to(Image(field, source), grid.axes).data[coarse]
    spacing = steps * turned.grid.spacing
    contact = _contact(turned.data[coarse] & inside, inside, spacing)
    index_map = np.linalg.solve(grid.affine, turned.grid.affine @ np.diag([*steps, 1]))
    places = np.argwhere(contact) @ index_map[:3, :3].T + index_map[:3, 3]
    places = places[((places > margin) & (places < np.array(grid.shape) - 1 - margin))[:, 1:].all(axis=1)]
    # A thick slice of the map spans several of the grid's.
    reach = max(abs(index_map[0, 0]), 1) / 2
    depths = np.unique(places[:, 0].round(1))
    return int((np.abs(np.arange(grid.shape[0])[:, None] - depths) <= reach).any(axis=1).sum())


def _contact(body: Array, field: Array, spacing: Array) -> Array:
    """The voxels on the field's edge that hold tissue as thick as a limb."""
    body = body & ~_solid_couch(body, field, spacing[1])[None, :, None]
    size = (1, *(2 * np.maximum(np.rint(LIMB / spacing[1:] / 2), 1).astype(int) + 1))
    core = ndimage.minimum_filter(body, size, mode="constant")
    # A square cannot reach a round edge, so grow the core by more than it was shrunk.
    thick = body & ndimage.maximum_filter(core, (1, size[1] + 4, size[2] + 4), mode="constant")
    cross = ndimage.generate_binary_structure(2, 1)[None]
    contact = thick & ~ndimage.binary_erosion(field, cross)
    return contact & (contact.sum(axis=(1, 2), keepdims=True) * spacing[1:].mean() >= CONTACT)


def _solid_couch(body: Array, field: Array, row_size: float) -> Array:
    """The rows of a slab that crosses the whole field in every slice, above or below the body's middle."""
    couch = np.zeros(body.shape[1], bool)
    if not body.any():
        return couch
    middle = np.average(np.arange(couch.size), weights=body.sum(axis=(0, 2)))
    across = (body.mean(axis=0) > 0.95).sum(axis=1) > 0.95 * field.any(axis=0).sum(axis=1)
    for (rows,) in ndimage.find_objects(ndimage.label(across)[0]):
        couch[rows] = (rows.stop - rows.start) * row_size <= COUCH and not rows.start - 1 <= middle <= rows.stop
    return couch
