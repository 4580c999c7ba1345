"""The state, and the path of one batch through it, for every layout. Start with `update.py`."""
