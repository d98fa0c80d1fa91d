"""The kernels run on a GPU if there is one, and else in Triton's interpreter."""

import importlib.util
import os

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it as it is imported


@pytest.fixture(autouse=True)
def device():
    if importlib.util.find_spec("triton") is None:
        pytest.skip("Triton is not installed; it has no build for this system")
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")
