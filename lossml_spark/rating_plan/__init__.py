"""A base rate and tables of factors, to file."""
