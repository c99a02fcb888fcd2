"""GLM, Cox and machine-learning fits on arrays.

Nothing here depends on formulas, on treatment arms, or on the role that a model has in an
estimator.
"""
