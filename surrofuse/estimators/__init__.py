"""The estimators. Each has its own file, with its equation and its options."""
