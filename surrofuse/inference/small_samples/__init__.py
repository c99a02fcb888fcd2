"""Corrections to standard errors and degrees of freedom for small samples and small arms."""
