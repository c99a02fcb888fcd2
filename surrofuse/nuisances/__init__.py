"""The declarations of the estimators' nuisance models, and the quantities that they are written in.

Start with `standard.py` for the paper's models, or `targeted.py` for those of TMLE.
"""
