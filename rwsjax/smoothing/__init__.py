"""Windows, bandwidths, local polynomials, B-splines and penalties. Private."""
