"""A first analysis, on data drawn from the paper's case 1. The true effect is 2."""

import surrofuse as sf

rct, obs = sf.simulation.paper_case(1).draw(n_rct=200, n_obs=500, seed=1)
design = sf.FusionDesign(rct, obs, treatment="t", surrogates="s")
fit = sf.TMLE(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
print(fit.summary())
