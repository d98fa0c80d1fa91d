"""Sample, resume and calibrate: chains on an executor."""
