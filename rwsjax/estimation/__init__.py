"""The mathematics: equations, sums, whitening, kept rows, the renewable rule and the self-check.

Start with `rule.py`. `model.py` is what every model provides.
"""
