"""Development to ultimate, and trend, for pricing."""
