"""The mathematics: equations, sums, whitening, kept rows, the renewable rule and the self-check.

Start with `renewal.py`. `layout.py` says what every layout provides.
"""
