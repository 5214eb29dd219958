"""Policy-quarter exposure records from policy and claim tables."""
