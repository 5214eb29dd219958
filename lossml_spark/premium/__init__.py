"""Compare pure premium models, choose one and explain it."""
