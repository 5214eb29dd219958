"""The one way to triangles: from tables of cells, from ledgers, or from the exposure job."""
