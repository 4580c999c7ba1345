"""Reading a state: predictions, coefficients, their intervals, and their warnings."""
