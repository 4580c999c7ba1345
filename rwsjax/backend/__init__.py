"""Pytrees, floating point, small solves and Newton's method. Nothing here knows of statistics.

Whatever exists only because of how JAX or XLA behaves is in `xla/`.
"""
