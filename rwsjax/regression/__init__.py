"""θ as a design matrix times coefficients: its terms, penalties, levels and standard errors.

Start with `basis.py`. Nothing here names an equation, or imports `local/`.
"""
