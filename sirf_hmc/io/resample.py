"""Bring images onto a scan's grid through patient coordinates."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array, Image, ImageGrid, vector
from sirf_hmc.io.orientation import turned_to

TOLERANCE = 1e-3  # Of a voxel: headers round their numbers.


def values_on(image: Image, grid: ImageGrid, frame: str = "", name: str = "the image") -> Array:
    """Values on `grid`: interpolated linearly, averaged where its voxels are larger, zero outside."""
    data, index_map = _aligned(image, grid, frame, name)
    inside = _inside(index_map, data.shape, grid)
    data = np.asarray(data, np.result_type(data.dtype, np.float32))
    steps = index_map[:3, :3]
    if np.abs((steps - np.diag(np.diag(steps))) * grid.shape).max() < TOLERANCE:
        for axis, count in enumerate(grid.shape):
            data = _along(data, axis, index_map[axis, 3], steps[axis, axis], count)
    else:
        for axis, width in enumerate(np.linalg.norm(steps, axis=1)):
            if width > 1:
                reach = np.arange(-np.ceil(width / 2), np.ceil(width / 2) + 1)
                box = _overlap(reach, width)
                data = ndimage.convolve1d(data, box / box.sum(), axis, mode="nearest")
        data = ndimage.affine_transform(data, index_map, output_shape=grid.shape, order=1, mode="nearest")
    return np.where(inside, data, 0).astype(np.float64)


def labels_on(image: Image, grid: ImageGrid, frame: str = "") -> Array:
    """Region labels on `grid`, by nearest neighbour. A label that is lost draws a warning."""
    data, index_map = _aligned(image, grid, frame, "the region image")
    values = np.unique(data).astype(float)
    if np.abs(values - np.rint(values)).max() > 1e-3 or values[0] < -1e-3 or values[-1] >= 2**31:
        raise InputError("region labels must be whole numbers from 0 up; was the region image interpolated?")
    # The nudge settles ties the same way whatever the rounding in the header.
    index_map[:3, 3] += TOLERANCE
    whole = np.rint(data).astype(np.int32) if data.dtype.kind == "f" else data.astype(np.int32)
    labels = ndimage.affine_transform(whole, index_map, output_shape=grid.shape, order=0, mode="grid-constant")
    wanted = np.setdiff1d(np.rint(values).astype(int), [0])
    lost = np.setdiff1d(wanted, labels)
    if lost.size and lost.size == wanted.size:
        raise InputError(f"no region has a voxel on the scan's grid ({grid}): they are outside it or too small")
    if lost.size:
        listed = ", ".join(map(str, lost[:20])) + (", ..." if lost.size > 20 else "")
        log.warning("region %s has no voxel on the scan's grid: it is outside it or too small", listed)
    return labels.astype(np.int64)


def mask_on(mask: Image, grid: ImageGrid) -> Array:
    """A boolean image's values at the voxel centres of `grid`; false outside it."""
    index_map = np.linalg.solve(placed(mask.grid, grid).affine, grid.affine)
    nearest = ndimage.affine_transform(mask.data, index_map, output_shape=grid.shape, order=0, mode="nearest")
    return nearest & _inside(index_map, mask.shape, grid)


def check_frame(own: str, frame: str, name: str) -> None:
    """Refuse what lies in another DICOM frame of reference than `frame`. An empty frame matches any."""
    if frame and own and frame != own:
        raise InputError(
            f"{name} has another DICOM frame of reference than the scan, so their coordinates may be unrelated; "
            "register it to the scan, or give trust_frame=True if it is already aligned"
        )


def turning(source: ImageGrid, grid: ImageGrid, name: str) -> tuple[str, ...]:
    """A caution if an image with no patient coordinates says that the patient lay otherwise than in the scan."""
    position = placed(source, grid).position
    if source.anchored or position == grid.position:
        return ()
    return (
        f"{name} is labelled {position} but the scan's grid {grid.position}; "
        "it was turned to match, so check that both are right",
    )


def uncovered_slices(image: Image, grid: ImageGrid) -> int:
    """How many slices of `grid` lie wholly outside the image."""
    index_map = np.linalg.solve(placed(image.grid, grid).affine, grid.affine)
    return int(np.count_nonzero(~_inside(index_map, image.shape, grid).any(axis=(1, 2))))


def placed(source: ImageGrid, grid: ImageGrid) -> ImageGrid:
    """`source` in the patient coordinates of `grid`, if it has none of its own."""
    if source.anchored:
        return source
    shift = np.subtract(source.centre, source.scan_middle)
    axes = source.axes if source.oriented else grid.axes
    if not source.oriented:
        shift = np.array(source.axes) @ shift @ np.array(axes)
    # Another program's image of just the cropped grid's size was made for that grid.
    same_size = source.shape == grid.shape and np.allclose(source.spacing, grid.spacing, rtol=1e-4)
    middle = grid.centre if same_size and source.middle is None and not shift.any() else grid.scan_middle
    return replace(source, centre=vector(middle + shift), axes=axes, anchored=True, oriented=True)


def _aligned(image: Image, grid: ImageGrid, frame: str, name: str) -> tuple[Array, Array]:
    """The values with their axes in the order of `grid`, and the map from its indices to theirs."""
    check_frame(image.frame, frame, name)
    bad = np.count_nonzero(~np.isfinite(image.data))
    if bad:
        raise InputError(f"{name} has {bad} values that are not finite (NaN or infinity)")
    source = placed(image.grid, grid)
    for caution in turning(image.grid, grid, name):
        log.warning("%s", caution)
    turned = turned_to(replace(image, grid=source), grid.axes)
    index_map = np.linalg.solve(turned.grid.affine, grid.affine)
    if not _inside(index_map, turned.shape, grid).any():
        here, there = (", ".join(f"{v:.1f}" for v in g.centre) for g in (source, grid))
        raise InputError(
            f"{name} misses the scan: it is centred at ({here}) mm and the scan at ({there}); "
            "if the scan's position is wrong or unknown, give centre="
        )
    return turned.data, index_map


def _inside(index_map: Array, shape: tuple[int, ...], grid: ImageGrid) -> Array:
    z, y, x = np.ogrid[: grid.shape[0], : grid.shape[1], : grid.shape[2]]
    inside = np.ones(grid.shape, bool)
    for (a, b, c, first), count in zip(index_map[:3], shape, strict=True):
        inside &= np.abs(a * z + b * y + (first - (count - 1) / 2) + c * x) <= count / 2 + TOLERANCE
    return inside


def _overlap(distance: Array, width: float) -> Array:
    """How much of a unit voxel lies in a box `width` wide. At width 1, that is linear interpolation."""
    return np.clip((width + 1) / 2 - np.abs(distance), 0, 1)


def _along(data: Array, axis: int, first: float, step: float, count: int) -> Array:
    size = data.shape[axis]
    places = np.clip(first + step * np.arange(count), -0.5, size - 0.5)
    if abs(step - 1) * count < TOLERANCE and abs(first - round(first)) < TOLERANCE:
        return np.take(data, np.rint(places).astype(int), axis, mode="clip")
    weights = _overlap(places[:, None] - np.arange(size), max(step, 1.0))
    weights /= weights.sum(axis=1, keepdims=True)
    return np.moveaxis(np.tensordot(weights.astype(data.dtype), data, (1, axis)), 0, axis)
