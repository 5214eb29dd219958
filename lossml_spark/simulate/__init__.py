"""A seeded insurer with a known truth, made by Spark at any scale. None of it is real data."""
