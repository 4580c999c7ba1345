"""Windows, local polynomials over cells, B-splines and penalties, and the choice of each."""
