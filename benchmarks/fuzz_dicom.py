"""Feed the scan reader DICOM projections whose elements are missing, mistyped or absurd, alone and in folders.

Every case must end in a result or in a one-line InputError, with no Python warning. Run:

    python benchmarks/fuzz_dicom.py --seconds 60

A failure prints its case number; `--first N --cases 1` repeats it. The caps need Linux.
"""

import io
import random
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from fuzz_interfile import OPTIONS, arguments, damage_bytes, run
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

MAKERS = ["GE MEDICAL SYSTEMS", "SIEMENS NM", "Mediso", "Philips", ""]
NUMBERS = [0, 1, 2, 3, -1, 0.5, 180, 65535, 1e9, 1e-300, 1e308, -1e308, float("nan"), float("inf")]
OTHERS = [("LO", "text"), ("CS", "CC"), ("CS", ["A", "B"]), ("OB", b"\xff\xfe"), ("SQ", []), ("SQ", [Dataset()])]


def dataset(**elements: object) -> Dataset:
    made = Dataset()
    made.update(elements)
    return made


def head(start: float) -> Dataset:
    across = [-round(np.cos(np.radians(start)), 6), round(np.sin(np.radians(start)), 6), 0]
    return dataset(
        StartAngle=start,
        CollimatorType="PARA",
        CenterOfRotationOffset=0,
        ImagePositionPatient=[1, 2, 3],
        ImageOrientationPatient=[*across, 0, 0, -1],
    )


def projections(maker: str, start: float, shape: tuple[int, ...]) -> Dataset:
    """`shape` gives the numbers of windows, heads, gates and views."""
    window, detector, gate, view = (np.indices(shape).reshape(4, -1) + 1).tolist()
    ranges = [dataset(EnergyWindowLowerLimit=low, EnergyWindowUpperLimit=low + 28) for low in (126, 98)]
    rotation = dataset(StartAngle=start, AngularStep=45, ScanArc=45 * shape[3], RotationDirection="CW")
    rotation.update({"NumberOfFramesInRotation": shape[3], "RadialPosition": 150, "TableHeight": 9, "TableTraverse": 0})
    made = dataset(
        SOPClassUID=uid.NuclearMedicineImageStorage,
        SOPInstanceUID=f"1.2.{start}",
        InstanceNumber=1,
        Modality="NM",
        Manufacturer=maker,
        PatientPosition="FFS",
        ImageType=["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        NumberOfFrames=len(view),
        Rows=3,
        Columns=4,
        PixelSpacing=[4, 4],
        BitsAllocated=16,
        BitsStored=16,
        PixelRepresentation=0,
        RescaleSlope=1,
        RescaleIntercept=0,
        EnergyWindowVector=window,
        DetectorVector=detector,
        TimeSlotVector=gate,
        AngularViewVector=view,
        RotationVector=[1] * len(view),
        EnergyWindowInformationSequence=[dataset(EnergyWindowRangeSequence=[limits]) for limits in ranges],
        DetectorInformationSequence=[head(start + 180 * n) for n in range(shape[1])],
        RotationInformationSequence=[rotation],
    )
    made.add_new("PixelData", "OW", np.arange(12 * len(view), dtype="<u2").tobytes())
    offsets = Dataset()
    offsets.add_new(0x0013101E, "FD", [1.0] * 3 * shape[1] * shape[3])
    made.add_new(0x00551022, "SQ", [offsets])
    matrix = np.eye(4) + np.eye(4, k=3)
    made.private_block(0x0043, "SIEMENS MED NM", create=True).add_new(0x02, "FD", matrix.ravel().tolist())
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return made


def damage(data: Dataset, rng: random.Random) -> None:
    places = []
    data.walk(lambda parent, element: places.append((parent, element)))
    parent, element = rng.choice([place for place in places if not place[1].keyword.startswith("SOP")])
    action = rng.randrange(5)
    if action == 0:
        del parent[element.tag]
    elif action == 1:
        parent.add_new(element.tag, *rng.choice(OTHERS))
    else:
        own = element.value if element.VM > 1 else [element.value]
        values = [float(value) if isinstance(value, int | float) else 1.0 for value in own]
        values[rng.randrange(len(values))] = rng.choice(NUMBERS)
        parent.add_new(element.tag, "FD", values[: rng.randrange(3)] if action == 2 else values)


def main() -> int:
    args = arguments(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def make(rng: random.Random) -> Path:
            maker, shape = rng.choice(MAKERS), rng.choice([(2, 2, 1, 2), (1, 1, 2, 3), (2, 1, 1, 2), (1, 1, 1, 1)])
            with warnings.catch_warnings(action="ignore"):
                for start in (90, 180):
                    data, stream = projections(maker, start, shape), io.BytesIO()
                    for _ in range(rng.randint(start == 180, 2)):
                        damage(data, rng)
                    data.save_as(stream, enforce_file_format=True)
                    content = stream.getvalue()
                    (folder / str(start)).write_bytes(damage_bytes(content, rng) if rng.random() < 0.1 else content)
            return rng.choice([folder, folder / "180"])

        return run(args, make, [*OPTIONS, {"centre": (1, 2, 3)}])


if __name__ == "__main__":
    sys.exit(main())
