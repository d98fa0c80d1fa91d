"""Draws on disk, streamed statistics and convergence."""
