"""Turn data frames with missing covariates or surrogates into multiply imputed values.

This package prepares the imputation that `missing="impute"` asks for, and its subpackage `sampler`
draws the values. Each incomplete column is regressed on the complete columns and on the incomplete
columns before it, and the outcome is regressed on the terms of the formulas. Missing values are
drawn from the product of these models, so they agree with the analysis's transforms and
interactions. vignettes/manual/guide/missing.rst describes the method for users.

The steps, in the order in which they run:

1. `missing_cells` finds the cells to impute. It also holds the final record of the imputation.
2. `starting_values` fills those cells with arbitrary valid values, so that the formulas can be
   evaluated and checked.
3. `auxiliary` checks the predictors that no formula has.
4. `predictors` gathers all the predictors. It uses `columns` for the data's columns, and `terms`
   and `factor_values` to recompute the formulas' terms at any proposed values.
5. `strata` divides the rows into strata, usually one for each arm of each study, that are imputed
   separately. `skipped_questions` warns about values that seem to be missing by design.
6. `stratum_builder` turns each stratum into the sampler's arrays. It takes the outcome's models
   from `outcomes` and `sampling_weights`, and the choices that depend on the observed data from
   `model_selection`.
7. `sampler` runs the Markov chains.
8. `implausible_values` warns about draws that lie far outside the observed values.

`surrofuse.pooling.impute_and_fit` calls steps 3 to 8, and fits each completed data set.
"""
