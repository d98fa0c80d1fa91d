"""A fast projector with the very weights of STIR's SPECTUB matrix (Marti Fuster and others, 2013)."""
