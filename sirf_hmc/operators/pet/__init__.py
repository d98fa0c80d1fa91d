"""The built-in projector for cylindrical PET scanners."""
