"""Pure premium models and their comparison (Zhou, on Tweedie models for motor insurance)."""
