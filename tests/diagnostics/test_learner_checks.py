"""The out-of-fold losses of learners."""

from dataclasses import replace

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from surrofuse.diagnostics.learner_checks import _losses_by_learner
from tests.helpers import frames, make_design, make_model


def test_a_case_control_sample_has_the_losses_of_its_cohort():
    """Unweighted losses would prefer a constant, and raise a false warning."""
    rng = np.random.default_rng(0)
    rct, cohort = frames(n_rct=500, n_obs=20_000)
    cohort["y"] = 1 * (rng.random(len(cohort)) < expit(-4 + 0.8 * cohort["s"]))
    probability = np.where(cohort["y"], 1, 0.2)
    sampled = cohort.assign(w=1 / probability)[rng.random(len(cohort)) < probability]
    losses = []
    for design in (make_design(rct, sampled, weights="w"), make_design(rct, cohort)):
        fit = make_model("dr", design, learners={"outcome": LogisticRegression()}).fit(seed=0)
        losses.append(fit.learner_losses[["loss", "loss_of_constant", "loss_of_glm"]])
    np.testing.assert_allclose(*losses, rtol=0.1)


def test_splits_with_different_rows_are_averaged_row_by_row():
    """With two folds, a row of the rare site is unused if the trial's two are in its own fold."""
    rct, obs = frames()
    rct.loc[rct.groupby("t").head(1).index, "site"] = "rare"
    obs.loc[:5, "site"] = "rare"
    options = {"learners": {"selection": LogisticRegression()}, "n_folds": 2, "n_repeats": 4}
    model = make_model("dr", make_design(rct, obs), propensity="t ~ x1 + site", **options)
    analysis = model.fit(seed=0)._analysis

    by_row = {}
    for split in analysis.splits:
        fit, losses = next(_losses_by_learner(replace(analysis, splits=(split,))))
        for row, loss in zip(fit.submodel.rows, losses.learner, strict=True):
            by_row.setdefault(row, []).append(loss)
    assert len({len(values) for values in by_row.values()}) > 1
    _, averaged = next(_losses_by_learner(analysis))
    np.testing.assert_allclose(averaged.learner, [np.mean(by_row[row]) for row in sorted(by_row)])
