"""The built-in SPECT projector."""
