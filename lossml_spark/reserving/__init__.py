"""Reserves from triangles, and for each claim."""
