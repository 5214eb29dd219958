"""Paths, and the two ways to Delta."""
