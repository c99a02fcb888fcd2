"""patsy at the edge: parse a formula, check it, and build its matrix once."""
