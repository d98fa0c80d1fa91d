"""From an ensemble to answers: regions, model diagnostics and model comparison."""
