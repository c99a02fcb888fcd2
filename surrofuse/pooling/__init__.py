"""Fit each completed data set, and check that several fits can be pooled."""
