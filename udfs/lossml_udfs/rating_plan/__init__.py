"""A rating plan's numerics: a fused lasso that needs only sums of the records."""
