"""Arrays, loops, small solves and Newton's method, in NumPy and in JAX. Nothing here knows of
statistics.

Start with `arrays.py`. Whatever exists only because of how JAX or XLA behaves is in `xla/`.
"""
