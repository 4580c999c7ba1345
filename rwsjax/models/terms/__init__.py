"""θ as a sum of terms over sparse rows. `frames/` makes such a model from a formula."""
