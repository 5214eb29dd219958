"""Data splits and measures of ranking, written once for every model."""
