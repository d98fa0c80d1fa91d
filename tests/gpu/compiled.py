"""Compile, and do not run, each kernel that the cases launch. It prints each one's name, target and binary's size."""

import re

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from sirf_hmc.gpu import kernels
from sirf_hmc.gpu.terms import projection
from tests.gpu.cases import OPERATORS


class H100:
    """All that Triton asks of a driver before it loads a kernel."""

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", 90, 32)


def compile_only(kernel, grid, *arguments, **fixed):
    made = kernel.warmup(*arguments, grid=grid, **fixed)
    print(kernel.__name__, re.search(r"\.target (\w+)", made.asm["ptx"])[1], len(made.asm["cubin"]))


if __name__ == "__main__":
    triton.runtime.driver.set_active(H100())
    kernels.launch, kernels.INTERPRETED_TILE = compile_only, kernels.TILE
    for make in OPERATORS.values():
        operator = make()
        support, bins = np.ones(operator.image_shape, bool), np.arange(np.prod(operator.data_shape))
        x = torch.ones(2, support.size, requires_grad=True)
        projection(operator, support, bins, torch.device("cpu"))(x).sum().backward()
