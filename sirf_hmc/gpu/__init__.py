"""Chains on an NVIDIA GPU. Only `choice` can be imported without Triton."""
