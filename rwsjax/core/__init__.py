"""Batches, sums, Newton, the warm-up, counts and small solves. Private."""
