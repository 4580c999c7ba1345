"""Formulas, and the host's work of turning a data frame into a `Batch`.

`terms` and `parsing` read the text, and `columns` and `expressions` the frame. A `codebook` of
`levels` and `ranges` grows with the rows. `structure` lays out the design that it implies, and
`regrowth` carries a fit from one such design to the next.
"""
