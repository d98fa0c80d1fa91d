"""Interfile, as STIR, SIMIND, GATE and XMedCon write it."""
