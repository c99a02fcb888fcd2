"""From frames and formulas to rows and arrays: outcomes, follow-up and missing values."""
