"""The README's quick start, on data drawn from the paper's case 1. The true effect is 2."""

import surrofuse as sf

rct, obs = sf.simulation.paper_case(1).draw(n_rct=200, n_obs=500, seed=1)
design = sf.FusionDesign(rct, obs, treatment="t", surrogates="s")

ipw = sf.IPW(design, outcome="y ~ x1 + x2 + s", propensity="t ~ x1 + x2").fit()
print(ipw.summary())
print()

doubly_robust = sf.DoublyRobust(
    design, outcome="y ~ x1 + x2 + s", propensity="t ~ x1 + x2", selection="g ~ s + x1 + x2"
).fit()
print(doubly_robust)
