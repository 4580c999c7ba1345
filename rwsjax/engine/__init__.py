"""The state, and the path of one batch through it, for every model.

A batch is screened (`screen`) and added at the centre (`one_pass`). Now and then that is not
enough, and it is solved for (`refit`). `updating` joins these in one program, and
`feeding` in stages.
"""
