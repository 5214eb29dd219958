"""A reserve distribution from link ratios, like triangles, reported losses and premium."""
