"""Phantoms and simulated scans, for the demo, calibration and the studies."""
