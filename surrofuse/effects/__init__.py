"""Quantities derived from a fit: ratios, curves, subgroups, sensitivity, borrowing and planning."""
