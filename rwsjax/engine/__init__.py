"""What all the layouts share: sums, the renewable rule, kept rows, the self-check and the state.

Start with `update.py`, which is the path of one batch, and `renewal.py`. `layout.py` says what
every layout provides.
"""
