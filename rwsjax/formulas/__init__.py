"""Formulas, and the host's work of turning a data frame into a `Batch`.

`language/` reads the text, and `sources` and `columns` the frame. A `codebook` of
`levels` and `ranges` grows with the rows. `structure` lays out the design that it implies, and
`regrowth` carries a fit from one such design to the next.
"""
