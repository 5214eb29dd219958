"""Delta tables and the log of runs."""
