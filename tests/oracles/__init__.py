"""Slow, plain versions of the numerics, which share no code with lossml."""
