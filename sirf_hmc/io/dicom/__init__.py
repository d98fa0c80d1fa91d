"""DICOM: projections, volumes and regions."""
