"""The usual reserving methods, on any number of triangles of one shape at once."""
