"""θ = α(x) + zᵀβ(x), by the paper's (3.2) at each point of a grid."""
