"""Fit an estimator's nuisance models in order, and give their predictions and derivatives.

Start with `fit_nuisances.py`. `submodel.py` defines the unit that it fits.
"""
