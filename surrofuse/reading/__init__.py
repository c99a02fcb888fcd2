"""Check the data frames and the formulas, and turn them into the arrays of a `Problem`."""
