"""P and Pᵀ behind one small protocol."""
