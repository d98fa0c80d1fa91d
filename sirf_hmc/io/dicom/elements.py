"""Values in the forms that DICOM stores."""

from typing import Any

import numpy as np
from pydicom.dataset import Dataset

from sirf_hmc.io.files import one_line


def dataset_of(**elements: Any) -> Dataset:
    dataset = Dataset()
    for keyword, value in elements.items():
        setattr(dataset, keyword, value)
    return dataset


def decimals(values: Any) -> list[str]:
    return [f"{value + 0.0:.9g}" for value in np.ravel(values)]  # A decimal string has at most 16 characters.


def long_string(text: str) -> str:
    # A backslash would split the text into several values.
    return one_line(text).replace("\\", "/").encode()[:64].decode(errors="ignore")
