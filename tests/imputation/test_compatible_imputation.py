"""The imputation knows all that the analysis knows. Each fit is held to the complete data's."""

import runpy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import surrofuse as sf
from surrofuse.imputation.sampler import chains, convergence
from tests.helpers import ROOT, make_design, silence, words

pytestmark = pytest.mark.slow

STUDY = runpy.run_path(str(ROOT / "vignettes" / "studies" / "missing" / "compatible_study.py"))
FAMILIES = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame({"x": rng.normal(size=n), "t": rng.integers(2, size=n)})


def halves(d):
    return d[: len(d) // 2].drop(columns="y"), d[len(d) // 2 :].reset_index(drop=True)


def fit(rct, obs, outcome="y ~ x + s", roles=None, m=3, auxiliary=None, **options):
    options = {"propensity": 0.5, "missing": "impute"} | options
    model = sf.TMLE(make_design(rct, obs, **roles or {}), outcome=outcome, **options)
    return model.fit(n_imputations=m, seed=0, auxiliary=auxiliary, progress=False)


def assert_near(result, complete):
    """If the blanks double the variance, the gap between the two has the complete SE for its SD."""
    assert (abs(result.params - complete.params) < 2.5 * complete.bse).all()
    assert (result.bse < 2 * complete.bse).all()


def obs_of(result, k=0):
    data = result.completed(k).data
    return data[data["g"] == 0].reset_index(drop=True)


@pytest.mark.parametrize("name", ["alike", "stratified", "logged", "interaction", "often zero"])
def test_designs_that_a_plainer_imputation_gets_wrong(name):
    design, rng = STUDY["DESIGNS"][name], np.random.default_rng(0)
    rct, obs = (design.draw(rng, 2500, trial) for trial in (True, False))
    gaps = [STUDY["with_gaps"](rng, name, d, d is rct, "MAR") for d in (rct, obs)]
    model, options = (f"y ~ {design.terms}", design.roles), {"propensity": design.propensity}
    assert_near(
        fit(*gaps, *model, m=6, **options), fit(rct.drop(columns="y"), obs, *model, m=2, **options)
    )


@pytest.mark.parametrize(
    ("terms", "mean"),
    [
        ("x + I(x**2) + s", lambda d: d.x**2 + d.s),
        ("x * s", lambda d: d.x * d.s),
        ("I(x * s) + center(x) + s", lambda d: d.x * d.s),
        ("I(x > 0) + s", lambda d: 2 * (d.x > 0) + d.s),
        ("cr(x, df=4, constraints='center') + s", lambda d: 2 * np.abs(d.x) + d.s),
    ],
)
def test_the_completed_data_keep_the_outcome_models_shape(terms, mean):
    rng, d = people(6000)
    d["s"] = d.t + rng.normal(size=len(d))
    rct, obs = halves(d.assign(y=mean(d) + rng.normal(size=len(d))))
    gaps = obs.assign(x=obs.x.mask(rng.random(len(obs)) < expit((obs.y - 2) / 2 - 0.5)))
    whole, filled = (
        smf.ols(f"y ~ {terms}", each).fit()
        for each in (obs, obs_of(fit(rct[:300], gaps, f"y ~ {terms}", m=2)))
    )
    np.testing.assert_allclose(filled.predict(obs[:200]), whole.predict(obs[:200]), atol=0.35)
    assert filled.scale == pytest.approx(whole.scale, rel=0.1)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "cox"])
def test_each_kind_of_outcome_keeps_its_interaction(family):
    rng, d = people(5400)
    d["s"] = rng.normal(size=len(d))
    eta, terms = 0.4 * d.s + 0.4 * d.x * d.s, "x * s"
    if family == "cox":
        event, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 4, len(d))
        d = d.assign(time=np.minimum(event, end), y=1 * (event < end))
        left, options = "Surv(time, y)", {"horizon": 2}
    else:
        d["y"] = {
            "binomial": rng.binomial(1, expit(eta)),
            "poisson": rng.poisson(np.exp(eta)),
            "gamma": rng.gamma(3, np.exp(eta) / 3),
        }[family]
        left, options = "y", {"family": FAMILIES[family]}
    rct, obs = d[:400][["x", "t", "s"]], d[400:].reset_index(drop=True)
    gaps = obs.assign(s=obs.s.mask(rng.random(len(obs)) < 0.4))
    with silence(sf.OverlapWarning):
        result = fit(rct, gaps, f"{left} ~ {terms}", m=4, **options)
    filled = pd.concat([obs_of(result, k) for k in range(4)], ignore_index=True)
    if family == "cox":
        exposure = {"family": FAMILIES["poisson"], "exposure": filled.time}  # a constant hazard
        slopes = smf.glm(f"y ~ {terms}", filled, **exposure).fit().params[1:]
    else:
        slopes = smf.glm(f"y ~ {terms}", filled, family=FAMILIES[family]).fit().params[1:]
    # Imputing without the product would shrink it by the share missing. A logit's SE is 0.04.
    np.testing.assert_allclose(slopes, [0, 0.4, 0.4], atol=0.1)


def test_every_drawn_value_is_one_that_the_formula_can_take():
    rng, d = people(600)
    d["dose"], d["visits"] = rng.uniform(0, 10, len(d)), rng.poisson(np.exp(1 + 0.5 * d.x))
    d["s"] = 5 * d.x + rng.exponential(0.3, len(d))
    d["y"] = np.log(d.s - 5 * d.x) + np.sqrt(d.visits) + rng.normal(size=len(d))
    gaps = d.assign(**{c: d[c].mask(rng.random(len(d)) < 0.2) for c in ("s", "dose", "visits")})
    terms = "x + log(s - 5 * x) + sqrt(visits) + bs(dose, df=4, lower_bound=0, upper_bound=10)"
    data = fit(*halves(gaps), f"y ~ {terms}", m=2).completed(1).data
    assert (data.s > 5 * data.x).all()
    assert data.dose.between(0, 10).all()
    assert (data.visits >= 0).all()
    assert (data.visits % 1 == 0).all()


def test_a_term_that_cannot_be_computed_for_one_row_is_warned_of():
    rng, d = people(600)
    d = d.assign(s=rng.normal(size=len(d)), y=rng.normal(size=len(d)))
    with pytest.warns(sf.InputWarning, match="has its columns but not the term"):
        fit(*halves(d.assign(s=d.s.mask(d.index % 9 == 0))), "y ~ s + I(center(x) * s)", m=2)


def test_an_outcome_that_is_measured_from_an_incomplete_baseline():
    rng, d = people(6000)
    d["early"], d["s"] = np.exp(d.x), d.t + rng.normal(size=len(d))
    rct, obs = halves(d.assign(y=d.early * np.exp(d.s - 0.5 * d.x + rng.normal(size=len(d)) / 2)))
    gaps = obs.assign(early=obs.early.mask(rng.random(len(obs)) < 0.4))
    formula = "np.log(y / early) ~ np.log(early) + s"
    found = smf.ols(formula, obs_of(fit(rct, gaps, formula, m=2))).fit()
    np.testing.assert_allclose([*found.params, found.scale], [0, -0.5, 1, 0.25], atol=0.05)


def test_a_term_that_fills_its_own_blanks_is_a_predictor():
    rng, d = people(3000)
    d["pack"] = np.where(rng.random(len(d)) < 0.5, rng.gamma(4, 5, len(d)), np.nan)
    d["s"] = d.t + 0.15 * d.pack.fillna(0) + rng.normal(size=len(d))
    rct, obs = halves(d.assign(y=d.s + d.x + rng.normal(size=len(d))))
    chance = np.where(rct.pack.notna() & (rct.t == 1), 0.6, 0.1)
    gaps, formula = rct.assign(s=rct.s.mask(rng.random(1500) < chance)), "y ~ pack.fillna(0) + s"
    assert_near(fit(gaps, obs, formula), fit(rct, obs, formula))


@pytest.mark.parametrize("by", ["auxiliary", "followed", "weights"])
def test_what_explains_the_blanks_is_a_predictor(by):
    rng, d = people(6000)
    d["z"] = 1.0 * (rng.random(len(d)) < 0.5)
    d["s"] = d.t + 3 * d.z + rng.normal(size=len(d))
    d["y"] = d.s + d.x + rng.normal(size=len(d))
    rct, obs = halves(d)
    options = {"auxiliary": {"auxiliary": ["z"]}, "weights": {"roles": {"weights": "w"}}}.get(
        by, {}
    )
    rct = rct.assign(w=1 + rct.z, **({"y": d.y.where(d.z == 1)} if by == "followed" else {}))
    gaps = rct.assign(s=rct.s.mask(rng.random(len(rct)) < 0.05 + 0.6 * rct.z * rct.t))
    gaps["z"] = gaps.z.mask(rct.s.eq(gaps.s) & (gaps.index % 10 == 0))
    result = fit(gaps, obs, **options)
    assert_near(result, fit(rct, obs, **options))
    assert result.completed(0).data.z.isna().sum() == gaps.z.isna().sum()


def test_the_registrys_outcomes_never_reach_the_trials_imputed_values():
    rng, d = people(800)
    d["s"] = d.t + rng.normal(size=len(d))
    d = d.assign(y=d.s + rng.normal(size=len(d)), s=d.s.mask(d.index % 4 == 0))
    one, other = (
        fit(d[:400], d[400:].assign(y=sign * d.y), target_on="trial", m=2).completed(0).data[:400]
        for sign in (1, -1)
    )
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("by", ["sex", "x > 0", "z > 0"])
def test_subgroups_that_the_imputation_did_not_have(by):
    rng, d = people(3000)
    d = d.assign(sex=rng.integers(2, size=len(d)), z=rng.normal(size=len(d)))
    d["s"] = 3 * d.t * d.eval(by) + rng.normal(size=len(d))
    rct, obs = halves(d.assign(y=d.s + d.x + rng.normal(size=len(d))))
    gaps = rct.assign(s=rct.s.mask(rng.random(len(rct)) < 0.4), x=rct.x.mask(rct.index < 50))
    found, right = fit(gaps, obs).subgroups(by), fit(rct, obs, m=2).subgroups(by).table
    assert (abs(found.table.estimate - right.estimate) < 2.5 * right.se).all()
    assert "imputed afresh" in words(found)
    if by == "sex":
        had_it = fit(gaps, obs, auxiliary="sex").subgroups("sex")
        assert had_it.table.equals(found.table)
        assert "afresh" not in words(had_it)


def test_gaps_beyond_every_observed_row():
    rng, d = people(3000)
    d["s"] = d.t + 2 * d.x + 0.5 * rng.normal(size=len(d))
    rct, obs = halves(d.assign(y=d.s + rng.normal(size=len(d))))
    gaps = rct.assign(s=rct.s.mask((rct.x > 0.7) & (rct.t == 1)))
    result = fit(gaps, obs)
    assert_near(result, fit(rct, obs))
    assert "monotone" in words(result.summary())


def test_a_question_that_was_skipped_is_warned_of():
    rng, d = people(1200)
    d["smoker"], d["s"] = 1 * (rng.random(len(d)) < 0.65), d.t + rng.normal(size=len(d))
    d["pack"] = np.where(d.smoker, rng.gamma(4, 5, len(d)), np.nan)
    rct, obs = halves(d.assign(y=d.s + 0.2 * d.pack.fillna(0) + rng.normal(size=len(d))))
    with silence(sf.OverlapWarning), pytest.warns(sf.InputWarning) as caught:
        fit(rct, obs, "y ~ smoker + pack + s", m=2)
    size = ((rct.t == rct.t[0]) & (rct.smoker == 0)).sum()
    [said] = [str(w.message) for w in caught]
    assert f"'pack' is missing in all {size} " in said
    assert "'smoker' is 0" in said


@pytest.mark.parametrize("source", ["rct", "obs"])
def test_a_cluster_with_nothing_observed_draws_an_effect_of_its_own(source):
    rng, d = people(8000)
    d["site"] = d.index // 20
    d["t"] = d.site % 2
    d["s"] = d.t + rng.normal(size=len(d)) + rng.normal(size=400)[d.site]
    frames = dict(
        zip(("rct", "obs"), halves(d.assign(y=d.s + 2 * rng.normal(size=8000))), strict=True)
    )
    blank = frames[source].site % 10 < 4
    frames[source] = frames[source].assign(s=frames[source].s.mask(blank))
    data = fit(*frames.values(), roles={"cluster": "site"}, m=2).completed(0).data
    drawn = data[data.site.isin(frames[source].site[blank])]
    sites = (drawn.s - drawn.t).groupby(drawn.site)
    # The SD of 80 sites' means is √(1 + 1/20), to within 8%. Rows drawn alone would give 0.3.
    assert sites.mean().std() == pytest.approx(1.02, rel=0.25)
    assert sites.var().mean() == pytest.approx(1, rel=0.15)
    if source == "obs":
        assert smf.ols("y ~ s", drawn).fit().params["s"] == pytest.approx(1, abs=0.15)


def test_slow_chains_run_until_they_have_converged_or_warn_at_the_cap(monkeypatch):
    rng, d = people(3400)
    d["s"] = rng.normal(size=len(d))
    d["y"] = d.s + rng.normal(size=len(d)) / 2
    rct, obs = d[:400].drop(columns="y"), d[400:].reset_index(drop=True)
    gaps = obs.assign(s=obs.s.mask(gone := obs.y > -0.5))
    with pytest.warns(sf.InputWarning, match="rests heavily"):
        result = fit(rct, gaps, m=4)
    # The complete rows' line extends to the others to within about 0.04.
    right = smf.ols("s ~ t * (x + y)", gaps).fit().predict(obs[gone]).mean()
    drawn = np.mean([obs_of(result, k).s[gone] for k in range(4)])
    assert drawn == pytest.approx(right, abs=0.12)

    # These chains start far from the answer, since their first fit includes the arbitrary values.
    monkeypatch.setattr(chains, "MIN_ROWS_PER_PREDICTOR", np.inf)
    monkeypatch.setattr(convergence, "MAX_SWEEPS", 4)
    with pytest.warns(sf.FusionWarning) as caught:
        result = fit(rct, gaps, m=12)
    [said] = [str(w.message) for w in caught if w.category is sf.ConvergenceWarning]
    assert "'s' in the observational frame had not converged after 4 iterations" in said
    assert "had not converged" in words(result.summary())


def against_complete(d, blank, outcome="y ~ x + s", roles=None, **options):
    """The fits with the blanks imputed, and without any."""
    model = {"outcome": outcome, "propensity": 0.5} | options
    complete = sf.TMLE(make_design(*halves(d), **roles or {}), **model).fit()
    return fit(*halves(d.assign(**blank)), outcome, roles, **options), complete


@pytest.mark.parametrize("labels", [False, True])
def test_a_middle_level_is_likeliest_at_middling_values(labels):
    rng, d = people(8000)
    grade = (2 + d.t + d.x + 0.6 * rng.normal(size=len(d))).round().clip(0, 4)
    d["s"], d["y"] = grade.map(dict(enumerate("caebd"))) if labels else grade, grade + d.x
    d["y"] += rng.normal(size=len(d))
    gone = (rng.random(len(d)) < d.t * expit(2 * d.x - 1)) & (d.index < 4000)
    assert_near(*against_complete(d, {"s": d.s.mask(gone)}))


def test_a_subgroup_keeps_its_own_slope():
    rng, d = people(8000)
    d["z"] = rng.integers(2, size=len(d))
    d["s"] = d.t * (1 + 2 * d.x * d.z) + rng.normal(size=len(d))
    d["y"] = d.s + d.x + rng.normal(size=len(d))
    gone = (rng.random(len(d)) < expit(1.5 * d.x - 1)) & (d.index < 4000)
    ours, theirs = (f.subgroups("z").table for f in against_complete(d, {"s": d.s.mask(gone)}))
    assert (abs(ours["estimate"] - theirs["estimate"]) < 2.5 * theirs["se"]).all()


def test_a_covariate_whose_square_drives_the_surrogate_gets_no_wild_draws():
    rng, d = people(3000)
    d["s"] = d.t + d.x**2 + rng.normal(size=len(d))
    d["y"] = d.s + d.x**2 + rng.normal(size=len(d))
    gone = (rng.random(len(d)) < 0.2) & (d.index < 1500)
    result, complete = against_complete(d, {"x": d.x.mask(gone)}, "y ~ x + I(x**2) + s")
    assert_near(result, complete)
    assert result.completed(0).data["x"].abs().max() < 5


@pytest.mark.parametrize("differ", [False, True])
def test_a_blank_site_moves_both_arms_alike_unless_the_sites_differ_in_their_effect(differ):
    rng, d = people(4000)
    d["site"] = d.index // 40
    level = rng.normal(size=100)[d.site] * (d.t if differ else 1)
    d["s"] = d.t + d.x + level + rng.normal(size=len(d)) / 2
    d["y"] = d.s + rng.normal(size=len(d))
    gone = (d.site % 3 == 0) & (d.site < 50)
    result, _ = against_complete(d, {"s": d.s.mask(gone)}, roles={"cluster": "site"})
    drawn = result.completed(0).data[gone].eval("r = s - x").groupby(["site", "t"])["r"].mean()
    spread = (drawn.xs(1, level="t") - drawn.xs(0, level="t")).std()
    assert 0.5 < spread < 2 if differ else spread < 0.3  # by chance alone it is 0.16


def test_an_overdispersed_count_keeps_its_slope():
    rng, d = people(10_000)
    d["s"] = d.t + rng.normal(size=len(d))
    d["y"] = rng.poisson(np.exp(1 + 0.5 * d.s) * rng.gamma(0.7, 1 / 0.7, len(d)))
    gone = (rng.random(len(d)) < np.where(d.y > 5, 0.7, 0.1)) & (d.index >= 5000)
    result, complete = against_complete(d, {"s": d.s.mask(gone)}, family="poisson")
    assert_near(result, complete)
    drawn, true = obs_of(result).s[gone[5000:]], d.s[gone]
    assert abs(drawn.mean() - true.mean()) < 0.1
    assert abs(drawn.std() - true.std()) < 0.1


def test_a_score_in_tens_stays_in_tens():
    rng, d = people(400)
    d["s"] = (70 + 12 * (d.x + rng.normal(size=400))).round(-1).clip(30, 100)
    d["y"] = d.s / 10 + rng.normal(size=400)
    result = fit(*halves(d.assign(s=d.s.mask(d.index % 5 == 0))))
    assert set(result.completed(0).data["s"]) <= set(range(30, 101, 10))
