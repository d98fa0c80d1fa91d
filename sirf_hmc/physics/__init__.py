"""Nuclides, materials, the camera's response and photon transport. It knows no statistics."""
