"""θ = α(x), from sums over narrow cells of x that are smoothed when they are read."""
