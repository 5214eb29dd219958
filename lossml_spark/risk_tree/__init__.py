"""Credible risk groups by ProbE trees."""
