"""Severity curves over a universe of segments, by MLAPE."""
