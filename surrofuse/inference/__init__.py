"""Turn fitted nuisance models into an estimate, its variance, intervals and tests.

Nothing here is specific to one estimator. A fit goes through these modules:

1. `equation` evaluates the estimator, which gives the mean outcome under each arm.
2. `variance` gives those means their covariance, by the `plugin` formula, the `sandwich` or the
   `bootstrap`. The first two use the derivatives that `influence` computes.
3. `estimates` holds the labelled result, and `wald` computes intervals and tests from it.

An `Analysis`, in `analysis`, holds one fit and caches what these steps compute for it.
"""
