"""Runs, their tables and stored models."""
