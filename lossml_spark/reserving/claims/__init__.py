"""Reserves for each reported claim."""
