"""Compile, and do not run, each kernel that the cases launch. It prints each one's name, target and binary's size."""

import re

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from sirf_hmc.gpu import kernels
from sirf_hmc.gpu.terms import projection
from tests.gpu.cases import OPERATORS

POINTERS = {torch.float32: "*fp32", torch.int16: "*i16", torch.int32: "*i32", torch.int64: "*i64"}


def compile_only(kernel, grid, *arguments, **fixed):
    kinds = [POINTERS[own.dtype] if isinstance(own, torch.Tensor) else "i32" for own in arguments]
    signature = dict(zip(kernel.arg_names, kinds + ["constexpr"] * len(fixed), strict=True))
    made = triton.compile(triton.compiler.ASTSource(kernel, signature, fixed), target=GPUTarget("cuda", 90, 32))
    print(kernel.__name__, re.search(r"\.target (\w+)", made.asm["ptx"])[1], len(made.asm["cubin"]))


if __name__ == "__main__":
    kernels.launch, kernels.INTERPRETED_TILE = compile_only, kernels.TILE
    for make in OPERATORS.values():
        operator = make()
        support, bins = np.ones(operator.image_shape, bool), np.arange(np.prod(operator.data_shape))
        x = torch.ones(2, support.size, requires_grad=True)
        projection(operator, support, bins, torch.device("cpu"))(x).sum().backward()
