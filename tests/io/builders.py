"""Files built from the standards, without the package's own writers."""

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, NuclearMedicineImageStorage, generate_uid

NAME, PATIENT_ID, FRAME, STUDY, SERIES = "Müller^Zoë", "ID-4711", "1.2.3.777", "1.2.3.888", "1.2.3.999"
ROWS, BINS = 3, 5
LESION = np.array([10.0, -6.0, 4.0])  # Left, front and toward the head, in mm.

SCAN_KEYS = {
    "!name of data file": "scan.s",
    "!type of data": "Tomographic",
    "imagedata byte order": "LITTLEENDIAN",
    "!number format": "float",
    "!number of bytes per pixel": 4,
    "!matrix size [1]": BINS,
    "!matrix size [2]": ROWS,
    "scaling factor (mm/pixel) [1]": 4,
    "scaling factor (mm/pixel) [2]": 2.5,
    "!number of projections": 4,
    "!extent of rotation": 360,
    "!direction of rotation": "CW",
    "start angle": 180,
    "orbit": "Circular",
    "Radius": 150,
}
IMAGE_KEYS = {
    **dict(list(SCAN_KEYS.items())[:9]),
    "process status": "Reconstructed",
    "!matrix size [3]": 4,
    "scaling factor (mm/pixel) [3]": 3,
}
ANGLES = (180, 90, 0, 270)


def frames(count=4):
    return np.arange(count * ROWS * BINS).reshape(count, ROWS, BINS)


def interfile(folder, changes=(), extra="", data=None, keys=SCAN_KEYS):
    """A header and its data. A change to None drops the key."""
    lines = [f"{key} := {value}" for key, value in {**keys, **dict(changes)}.items() if value is not None]
    (folder / "scan.s").write_bytes(frames().astype("<f4").tobytes() if data is None else bytes(data))
    path = folder / "scan.hs"
    path.write_text("\n".join(["!INTERFILE :=", *lines, extra, "!END OF INTERFILE :=\n"]), encoding="utf-8")
    return path


def dataset(**elements):
    out = Dataset()
    for key, value in elements.items():
        setattr(out, key, value)
    return out


def picture(pixels, sop=NuclearMedicineImageStorage, **elements):
    out = dataset(
        SpecificCharacterSet="ISO_IR 100",
        SOPClassUID=sop,
        SOPInstanceUID=generate_uid(),
        PatientName=NAME,
        PatientID=PATIENT_ID,
        FrameOfReferenceUID=FRAME,
        StudyInstanceUID=STUDY,
        SeriesInstanceUID=SERIES,
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        Rows=pixels.shape[-2],
        Columns=pixels.shape[-1],
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
        PixelData=pixels.astype("<u2").tobytes(),
        **elements,
    )
    out.file_meta = FileMetaDataset()
    out.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    return out


def save(data, path):
    data.save_as(path, enforce_file_format=True)
    return path


def detector(start, centre=(0, 0, 0), out=0.0):
    """A head whose first frame is `out` mm from `centre`, toward the detector."""
    sin, cos = np.sin(np.radians(start)), np.cos(np.radians(start))
    across = np.array([-cos, sin, 0])
    corner = np.add(centre, out * np.array([sin, cos, 0])) - across * 4 * (BINS - 1) / 2 + (0, 0, 2.5 * (ROWS - 1) / 2)
    return dataset(
        StartAngle=start,
        RadialPosition=150,
        ImagePositionPatient=list(corner.round(5)),
        ImageOrientationPatient=[*across.round(6), 0, 0, -1],
    )


def nm_scan(starts=(180,), views=4, step=90, direction="CW", windows=((126, 154),), order=slice(None)):
    """Frame n of `frames` is window-major, then head, then view; `order` shuffles how they are stored."""
    window, head, view = (np.indices((len(windows), len(starts), views)).reshape(3, -1)[:, order] + 1).tolist()
    stored = frames(len(windows) * len(starts) * views)[order]
    limits = [dataset(EnergyWindowLowerLimit=low, EnergyWindowUpperLimit=high) for low, high in windows]
    rotation = dataset(
        StartAngle=starts[0], AngularStep=step, RotationDirection=direction, NumberOfFramesInRotation=views
    )
    return picture(
        stored,
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        NumberOfFrames=len(view),
        PixelSpacing=[2.5, 4],
        NumberOfDetectors=len(starts),
        EnergyWindowVector=window,
        DetectorVector=head,
        AngularViewVector=view,
        RotationVector=[1] * len(view),
        EnergyWindowInformationSequence=[dataset(EnergyWindowRangeSequence=[item]) for item in limits],
        DetectorInformationSequence=[detector(start) for start in starts],
        RotationInformationSequence=[rotation],
    )


def ct_series(folder, units, heights, cosines=(1, 0, 0, 0, 1, 0), corner=(-15, -15), series=SERIES):
    """Slices of 2 mm pixels, under names that say nothing of their order."""
    folder.mkdir(exist_ok=True)
    paths = []
    for number, (plane, height) in enumerate(zip(units, heights, strict=True)):
        data = picture(
            plane + 1024,
            CTImageStorage,
            Modality="CT",
            RescaleSlope=1,
            RescaleIntercept=-1024,
            PixelSpacing=[2, 2],
            ImagePositionPatient=[*corner, height],
            ImageOrientationPatient=list(cosines),
        )
        data.SeriesInstanceUID = series
        paths.append(save(data, folder / f"{series[-1]}_{number * 37 % 101}"))
    return paths


def blob(affine, shape):
    """A smooth lesion at `LESION`, on any lattice: `affine` takes an index to patient coordinates."""
    places = np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    return np.exp(-((places - LESION) ** 2).sum(axis=-1) / 18)


def centroid(values, affine):
    index = [np.average(axis, weights=values) for axis in np.indices(values.shape)]
    return (affine @ [*index, 1])[:3]
