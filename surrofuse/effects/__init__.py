"""What is derived from a fit: ratios, curves, subgroups, sensitivity and planning."""
