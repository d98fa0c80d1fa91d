"""Interfile, DICOM and NIfTI, to and from scans and images."""

from sirf_hmc.io.attenuation import AttenuationMap, attenuation_map, attenuation_on, check_covers
from sirf_hmc.io.background import read_background
from sirf_hmc.io.description import describe
from sirf_hmc.io.formats import register_format
from sirf_hmc.io.reading import input_files, read_image
from sirf_hmc.io.regions.labels import structures_of
from sirf_hmc.io.regions.reading import read_regions
from sirf_hmc.io.regions.structure import Structure
from sirf_hmc.io.resample import labels_on, values_on
from sirf_hmc.io.scans import read_scan
from sirf_hmc.io.writing import check_writable, write_image, write_scan

__all__ = [
    "AttenuationMap",
    "Structure",
    "attenuation_map",
    "attenuation_on",
    "check_covers",
    "check_writable",
    "describe",
    "input_files",
    "labels_on",
    "read_background",
    "read_image",
    "read_regions",
    "read_scan",
    "register_format",
    "structures_of",
    "values_on",
    "write_image",
    "write_scan",
]
