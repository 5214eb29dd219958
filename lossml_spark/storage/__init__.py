"""Paths and URIs, and the two ways to Delta."""
