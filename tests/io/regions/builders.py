"""Region files built from the standards."""

import nibabel
import numpy as np
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, RTStructureSetStorage, SegmentationStorage, generate_uid

from sirf_hmc.geometry import ImageGrid
from tests.io.builders import FRAME, NAME, dataset, picture, save

GRID = ImageGrid((10, 14, 18), (4, 4, 4), (10, -20, 30))


def places(grid):
    """Each voxel's centre, as (left, posterior, superior) on the last axis."""
    return np.moveaxis(np.indices(grid.shape), 0, -1) @ grid.affine[:3, :3].T + grid.affine[:3, 3]


def block(*window, shape=GRID.shape):
    mask = np.zeros(shape, bool)
    mask[tuple(slice(*pair) for pair in window)] = True
    return mask


LIVER, NODE = block((2, 6), (3, 8), (2, 9)), block((4, 9), (6, 11), (7, 10))  # They overlap.


def nifti(path, values, grid=GRID):
    path.parent.mkdir(parents=True, exist_ok=True)
    values = values.astype(np.uint8) if values.dtype == bool else values.astype(np.float32)
    nibabel.save(nibabel.Nifti1Image(values, np.diag([-1, -1, 1, 1]) @ grid.affine), path)
    return path


def at(k, corners, grid=GRID):
    """An outline in slice k, from (row, column) indices."""
    return np.array([(k, *corner, 1) for corner in corners]) @ grid.affine[:3].T


def around(k, rows, columns, grid=GRID):
    """The outline along the edges of a block of voxels in slice k."""
    (top, bottom), (left, right) = np.subtract(rows, 0.5), np.subtract(columns, 0.5)
    return at(k, [(top, left), (top, right), (bottom, right), (bottom, left)], grid)


def rtstruct(path, structures, kind="CLOSED_PLANAR", frame=FRAME, **contour_elements):
    """`structures` are pairs of a name and its outlines. A lone point is a marker."""
    data = dataset(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=RTStructureSetStorage,
        SOPInstanceUID=generate_uid(),
        Modality="RTSTRUCT",
        PatientName=NAME,
        StructureSetROISequence=[],
        ROIContourSequence=[],
    )
    for number, (name, outlines) in enumerate(structures, 1):
        data.StructureSetROISequence.append(
            dataset(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        )
        contours = [
            dataset(
                ContourGeometricType=kind if len(points) > 1 else "POINT",
                NumberOfContourPoints=len(points),
                ContourData=np.round(points, 4).ravel().tolist(),
                **contour_elements,
            )
            for points in outlines
        ]
        data.ROIContourSequence.insert(0, dataset(ReferencedROINumber=number, ContourSequence=contours))
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    return save(data, path)


def seg(segments, grid=GRID, kind="BINARY", measures=("SpacingBetweenSlices", "SliceThickness"), heights=None):
    """A bare SEG of (name, values) pairs, with empty frames left out and the rest shuffled."""
    frames = [(n, k, plane) for n, (_, v) in enumerate(segments, 1) for k, plane in enumerate(v) if plane.any()]
    if kind == "LABELMAP":
        frames = [(0, k, p) for k, p in enumerate(sum(n * v for n, (_, v) in enumerate(segments, 1))) if p.any()]
    frames = [frames[n] for n in np.random.default_rng(0).permutation(len(frames))]
    pixels = np.array([plane for _, _, plane in frames])
    data = picture(pixels, SegmentationStorage, Modality="SEG", SegmentationType=kind, NumberOfFrames=len(frames))
    data.BitsAllocated = data.BitsStored = 1 if kind == "BINARY" else 8
    data.HighBit = data.BitsStored - 1
    if kind == "FRACTIONAL":
        data.MaximumFractionalValue, pixels = 200, np.rint(200 * pixels)
    stored = np.packbits(pixels.ravel(), bitorder="little") if kind == "BINARY" else pixels.astype(np.uint8)
    data.PixelData = stored.tobytes() + b"\0" * (stored.size % 2)
    data.SegmentSequence = [dataset(SegmentNumber=n, SegmentLabel=name) for n, (name, _) in enumerate(segments, 1)]
    gap = abs(np.cross(*grid.axes[1:]) @ grid.affine[:3, 0]).round(6)
    data.SharedFunctionalGroupsSequence = [
        dataset(
            PlaneOrientationSequence=[dataset(ImageOrientationPatient=np.round(grid.axes[:0:-1], 8).ravel().tolist())],
            PixelMeasuresSequence=[dataset(PixelSpacing=list(grid.spacing[1:]), **dict.fromkeys(measures, gap))],
        )
    ]
    data.PerFrameFunctionalGroupsSequence = []
    for number, k, _ in frames:
        corner = at(k if heights is None else heights[k], [(0, 0)], grid)[0].round(5).tolist()
        group = dataset(PlanePositionSequence=[dataset(ImagePositionPatient=corner)])
        if number:
            group.SegmentIdentificationSequence = [dataset(ReferencedSegmentNumber=number)]
        data.PerFrameFunctionalGroupsSequence.append(group)
    return data


def nrrd_file(path, values, fields=(), grid=GRID, space="left-posterior-superior", pack=None, layers=False):
    """`values` are (z, y, x), or (z, y, x, layer). A field of None is left out."""
    signs = (-1, -1, 1) if space.startswith("right") else (1, 1, 1)
    x, y, z, origin = ("({:.9g},{:.9g},{:.9g})".format(*(grid.affine[:3, n] * signs)) for n in (2, 1, 0, 3))
    header = {
        "type": "short",
        "endian": "big",
        "dimension": values.ndim,
        "space": space,
        "sizes": " ".join(map(str, values.shape[::-1])),
        "space directions": f"{'none ' * layers}{x} {y} {z}",
        "space origin": origin,
        "encoding": {None: "raw", "gzip": "gzip", "bz2": "bzip2"}[pack and pack.__name__],
        **dict(fields),
    }
    lines = [f"{k}{':=' if k.startswith('Segment') else ': '}{v}" for k, v in header.items() if v is not None]
    data = values.astype(">i2").tobytes()
    data = pack.compress(data) if pack else data
    if "data file" in header:
        path.with_suffix(".raw").write_bytes(data)
    path.write_bytes("\n".join(["NRRD0004", *lines, "", ""]).encode() + (b"" if "data file" in header else data))
    return path
