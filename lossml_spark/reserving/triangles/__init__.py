"""Triangle reserves by Bayesian shrinkage."""
