"""How θ varies between rows: over a `Basis`, a `Grid` or `Cells`. No layout names an equation."""
