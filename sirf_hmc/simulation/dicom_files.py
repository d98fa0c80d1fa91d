"""A simulated study's projections, CT and outlines as DICOM, with what a reader needs of them and little more."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydicom import uid
from pydicom.dataset import FileMetaDataset

from sirf_hmc.geometry import Array, Exam, ImageGrid, ScanGeometry
from sirf_hmc.io.dicom.elements import dataset_of, decimals
from sirf_hmc.io.dicom.quantitative import Acquired, energy_window


class Study(NamedTuple):
    study: str
    frame: str

    @classmethod
    def new(cls) -> Study:
        return cls(uid.generate_uid(None), uid.generate_uid(None))

    def file(self, kind: str, **elements: Any) -> bytes:
        shared = {"StudyInstanceUID": self.study, "FrameOfReferenceUID": self.frame, "PatientID": self.study[-12:]}
        shared |= {"SOPInstanceUID": uid.generate_uid(None), "SeriesInstanceUID": uid.generate_uid(None)}
        dataset, out = dataset_of(SOPClassUID=kind, PatientName="Simulated", **shared | elements), BytesIO()
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        dataset.save_as(out, enforce_file_format=True)
        return out.getvalue()


def _pixels(values: Array) -> dict[str, Any]:
    sizes = {"Rows": values.shape[-2], "Columns": values.shape[-1], "BitsAllocated": 16, "BitsStored": 16}
    kind = {"HighBit": 15, "SamplesPerPixel": 1, "PixelRepresentation": 0, "PhotometricInterpretation": "MONOCHROME2"}
    return {**sizes, **kind, "PixelData": values.clip(0, 65535).astype("<u2").tobytes()}


def projections(windows: Mapping[tuple[float, float], Array], scan: ScanGeometry, exam: Exam, study: Study) -> bytes:
    """The first half of the views is one head's, and the second the other's."""
    views, detectors = len(scan.angles) // 2, []
    step = (scan.angles[1] - scan.angles[0] + 180) % 360 - 180
    for start in scan.angles[::views]:
        across = np.array([-np.cos(np.radians(start)), np.sin(np.radians(start)), 0])
        corner = (
            scan.centre - across * scan.bin_size * (scan.bins - 1) / 2 + (0, 0, scan.row_size * (scan.rows - 1) / 2)
        )
        placed = {
            "ImagePositionPatient": decimals(corner),
            "ImageOrientationPatient": decimals([across.round(9), (0, 0, -1)]),
        }
        detectors.append(dataset_of(StartAngle=decimals(start)[0], RadialPosition=decimals(scan.radii[0]), **placed))
    rotation = dataset_of(
        StartAngle=decimals(scan.angles[0])[0],
        AngularStep=decimals(abs(step))[0],
        RotationDirection="CC" if step > 0 else "CW",
        NumberOfFramesInRotation=views,
        ActualFrameDuration=round(1000 * exam.durations[0]),
    )
    window, head, view = (np.indices((len(windows), 2, views)).reshape(3, -1) + 1).tolist()
    return study.file(
        uid.NuclearMedicineImageStorage,
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        NumberOfFrames=len(view),
        PixelSpacing=decimals([scan.row_size, scan.bin_size]),
        NumberOfDetectors=2,
        EnergyWindowVector=window,
        DetectorVector=head,
        AngularViewVector=view,
        RotationVector=[1] * len(view),
        EnergyWindowInformationSequence=[energy_window([limits]) for limits in windows],
        DetectorInformationSequence=detectors,
        RotationInformationSequence=[rotation],
        **Acquired(exam).scanned(),
        **_pixels(np.concatenate(list(windows.values()))),
    )


def ct_series(folder: Path, units: Array, grid: ImageGrid, study: Study) -> dict[Path, bytes]:
    series = uid.generate_uid(None)
    return {
        folder / f"{number:03}.dcm": study.file(
            uid.CTImageStorage,
            Modality="CT",
            SeriesInstanceUID=series,
            RescaleSlope=1,
            RescaleIntercept=-1024,
            PixelSpacing=decimals(grid.spacing[1:]),
            ImagePositionPatient=decimals((grid.affine @ (number, 0, 0, 1))[:3]),
            ImageOrientationPatient=decimals(grid.axes[:0:-1]),
            **_pixels(plane + 1024),
        )
        for number, plane in enumerate(units)
    }


def rtstruct(structures: Mapping[str, Sequence[Array]], study: Study) -> bytes:
    regions, drawn = [], []
    for number, (name, outlines) in enumerate(structures.items(), 1):
        regions.append(dataset_of(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=study.frame))
        contours = [
            dataset_of(ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=len(at), ContourData=decimals(at))
            for at in outlines
        ]
        drawn.append(dataset_of(ReferencedROINumber=number, ContourSequence=contours))
    return study.file(
        uid.RTStructureSetStorage, Modality="RTSTRUCT", StructureSetROISequence=regions, ROIContourSequence=drawn
    )
