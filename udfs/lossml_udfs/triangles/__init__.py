"""Triangle reserves by Bayesian shrinkage, after Venter."""
