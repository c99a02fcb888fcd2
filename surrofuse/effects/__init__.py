"""What is derived from a fit: ratios, curves, subgroups, sensitivity, borrowing, planning."""
