"""θ = γᵀB(x) + zᵀβ, with a roughness penalty on γ."""
