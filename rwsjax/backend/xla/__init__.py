"""Workarounds for JAX and XLA, so that the mathematics elsewhere can be written plainly.

docs/internals.md gives what each one does. Each has a test in
tests/backend/test_workarounds.py that fails once JAX no longer needs it.
"""
