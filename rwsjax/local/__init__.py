"""θ as a local fit in x, over a `Grid` or `Cells`, and the choice of its bandwidth.

These models always run in JAX. Nothing here names an equation, or imports `regression/`.
"""
