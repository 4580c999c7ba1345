"""θ = α(x) + zᵀβ: by profiling over cells, or by the paper's two steps."""
