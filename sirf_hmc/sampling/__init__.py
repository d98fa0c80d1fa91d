"""Hamiltonian Monte Carlo on x ≥ 0. It knows a potential, and nothing of tomography."""
