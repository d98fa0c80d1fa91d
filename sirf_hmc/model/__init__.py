"""Likelihoods, priors and support, joined into a potential with its gradient."""
