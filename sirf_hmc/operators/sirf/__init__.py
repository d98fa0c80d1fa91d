"""SIRF's acquisition models and containers."""
