"""The Markov chain Monte Carlo sampler that draws the imputed values. It works on arrays only.

The sampler imputes one stratum at a time. A stratum is a set of rows that share their imputation
models, usually one arm of one study. With complete columns C, incomplete variables V1, ..., Vk and
an outcome Y, the model for a row is

    p(V1 | C) · p(V2 | V1, C) ··· p(Vk | V1, ..., Vk−1, C) · p(Y | V1, ..., Vk, C).

Each of these conditional distributions is a Bayesian regression. A chain alternates between drawing
the regressions' parameters and drawing the missing values. Its last state is one imputation.

The steps, in the best order for reading:

1. `inputs` describes a stratum: its complete predictors, incomplete variables and outcomes.
2. `predictor_matrix` standardises the predictors, and gives each regression its prior.
3. `variable_model` is p(Vj | ...), and `residual_shape` gives its draws the distribution of the
   residuals. `outcome_models` has the forms of p(Y | ...).
4. `posterior` draws one regression's parameters, with the help of `likelihoods` and `clusters`.
5. `chains` makes one sweep: it draws all parameters, and then moves the missing values by
   `slice_sampling`.
6. `convergence` repeats the sweeps until the chains have converged. Its function `run_chains` is
   the entry point.
"""
