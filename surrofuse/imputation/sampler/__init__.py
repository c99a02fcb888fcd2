"""The Markov chain Monte Carlo sampler for imputation. It works on arrays only."""
