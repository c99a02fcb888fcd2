"""The paper's cases, the study runner and the synthetic kidney study."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import surrofuse as sf
from surrofuse.simulation import (
    Scenario,
    Specification,
    paper_case,
    run_study,
    synthetic_kidney_study,
)
from surrofuse.simulation.cases import CASES
from surrofuse.simulation.study import draw_stream
from tests.helpers import PUBLISHED, ROBUST, WEIGHTING, generate, reference_design, silence, specify

pytestmark = pytest.mark.slow

# From an independent Monte Carlo calculation, good to 0.0003.
TAU = {5: 1.1333, 6: 1.1486, 7: 0.1062, 8: 0.1289, 9: 0.1062, 10: 0.1289}
TAU |= {11: 0.0627, 12: 0.0571, 15: 0.1034, 16: 0.1294}
DR = {"dr": Specification(sf.DoublyRobust, **ROBUST)}


@pytest.mark.parametrize("number", range(1, 17))
def test_true_effect(number):
    tau, case = paper_case(number).tau, CASES[number]
    assert tau == pytest.approx(TAU.get(number, 2), abs=3e-4)
    # The draws agree with the quadrature: randomize the trial, and give it outcomes.
    rng = np.random.default_rng(0)
    trial = case.draw_study(rng, 400_000, trial=True)
    if not case.u_on_y:
        eta = trial["t"] + 3 * (trial["x1"] + trial["x2"]) + trial["s"]
        y = pd.Series(expit(eta) if case.binary else eta).groupby(trial["t"])
        assert y.mean().diff()[1] == pytest.approx(tau, abs=4 * np.hypot(*y.sem()))


@pytest.mark.parametrize("number", [1, 2, 5, 7, 11])
def test_draws_look_like_the_reference_data(number):
    reference = reference_design(f"case{number:02}.csv").data
    drawn = paper_case(number).design(20_000, 20_000, seed=0).data
    for (g, t), part in reference.groupby(["g", "t"]):
        ours = drawn[(drawn["g"] == g) & (drawn["t"] == t)]
        for name in ["x1", "x2", "s"] + ["y"] * (g == 0):
            assert stats.ks_2samp(part[name], ours[name]).pvalue > 0.01 / 70


def by_fit(scenario, estimator, options, fit_options, n_rct, n_obs, n_rep):
    """The same draws, through the public interface one at a time."""
    rows = []
    for replicate in range(n_rep):
        rng = draw_stream(0, (scenario, n_rct, n_obs), replicate)
        try:
            with silence(sf.FusionWarning):
                model = estimator(scenario.design(n_rct, n_obs, rng), **options)
                fit = model.fit(seed=rng, **fit_options)
        except sf.FusionError:
            continue
        low, high = fit.conf_int().loc["ate"]
        separated = "SeparationWarning" in str(fit.summary())
        rows.append((fit.params["ate"], fit.bse["ate"], low <= scenario.tau <= high, separated))
    return pd.DataFrame(rows, columns=["estimate", "se", "covered", "separated"])


def messy(rng, n_rct, n_obs):
    """Frames with a rare level, missing values and known probabilities."""
    studies = [pd.DataFrame(study) for study in generate(rng, n_rct, n_obs, "count")]
    for study in studies:
        study["site"] = rng.choice(["a", "b", "c"], len(study), p=[0.5, 0.44, 0.06])
        study["p"] = 0.45 + 0.1 * (study["site"] == "a")
        study.loc[rng.integers(len(study)), "x2"] = np.nan
    return studies


MESSY = Scenario("messy", messy, tau=0.4)
COUNTS = {"family": "poisson", "missing": "drop"}


@pytest.mark.filterwarnings("ignore::surrofuse.InferenceWarning")
@pytest.mark.parametrize(
    ("scenario", "kind", "options", "fit_options"),
    [
        *[(paper_case(7), kind, {}, {}) for kind in PUBLISHED],
        (paper_case(10), "dr", {}, {}),
        (paper_case(10), "ipw", {}, {}),
        *[(paper_case(number), "tmle", {}, {}) for number in (1, 10, 11)],
        (MESSY, "tmle", {"x": "x2 + site", **COUNTS}, {}),
        (
            paper_case(10),
            "ipw",
            {"family": "firth"},
            {"cov_type": "sandwich", "small_sample": False},
        ),
        (paper_case(2), "dr", {"normalize": True, "population": "obs"}, {"cov_type": "plugin"}),
        (paper_case(1), "dr", {"outcome": "y ~ x1 + s * t", "adjust_on": "trial"}, {}),
        (paper_case(1), "ipw", {"x": "bs(x1, df=4)"}, {}),
        (paper_case(5), "dr", {}, {"n_boot": 20}),
        (MESSY, "dr", {"x": "x2 + site", **COUNTS}, {}),
        (MESSY, "dr", {"selection": "g ~ s + site", "propensity": "p", **COUNTS}, {}),
        (MESSY, "ipw", {"propensity": "p", **COUNTS}, {}),
    ],
    ids=lambda value: str(getattr(value, "name", value)),
)
def test_the_runner_gives_what_fit_gives(scenario, kind, options, fit_options):
    estimator, options = specify(kind, **options)
    fits = by_fit(scenario, estimator, options, fit_options, 60, 300, 8)
    specification = Specification(estimator, **options, **fit_options)
    row = run_study(scenario, {"a": specification}, n_rct=60, n_obs=300, n_rep=8, seed=0).iloc[0]
    error = fits["estimate"] - scenario.tau
    expected = {
        "bias": error.mean(),
        "bias_mcse": error.sem(),
        "sd": error.std(),
        "rmse": np.sqrt((error**2).mean()),
        "mean_se": fits["se"].mean(),
        "coverage": fits["covered"].mean(),
        "failed": 8 - len(fits),
        "separated": fits["separated"].sum(),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)


def test_draws_that_differ_in_their_levels_or_lack_an_event_are_fitted_as_alone():
    def uneven(rng, n_rct, n_obs):
        levels, events = rng.integers(3, 5), rng.random() < 0.7
        rct, obs = map(pd.DataFrame, generate(rng, n_rct, n_obs, "binary"))
        rct, obs = (f.assign(k=pd.Categorical(f.index % levels)) for f in (rct, obs))
        return rct, obs.assign(y=obs["y"] * events)

    scenario = Scenario("uneven", uneven, tau=0)
    for outcome, same_levels in (("y ~ k + s", False), ("y ~ s", True)):
        if same_levels:
            scenario = Scenario("even", lambda *a: [f.drop(columns="k") for f in uneven(*a)], tau=0)
        options = {"outcome": outcome, "propensity": 0.5}
        fits = by_fit(scenario, sf.IPW, options, {}, 60, 300, 12)
        estimators = {"a": Specification(sf.IPW, **options)}
        with pytest.warns(sf.InferenceWarning, match="The outcome must vary"):
            row = run_study(scenario, estimators, n_rct=60, n_obs=300, n_rep=12, seed=0).iloc[0]
        assert row["failed"] == 12 - len(fits) > 0
        assert row["bias"] == pytest.approx(fits["estimate"].mean())


def test_threads_leave_the_warning_filters_alone():
    estimators = {"ipw": Specification(sf.IPW, outcome="y ~ x1 + center(s)", propensity=0.5)}
    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        run_study([1, 2, 3, 4], estimators, n_rep=6, seed=0, n_jobs=4, progress=False)
    assert warnings.filters == before


def test_ipws_default_standard_error_is_not_absurd_under_separation():
    row = run_study(10, {"ipw": Specification(sf.IPW, **WEIGHTING)}, n_rct=50, seed=0).iloc[0]
    assert row["separated"] > 400
    assert 0.8 < row["mean_se"] / row["sd"] < 1.5


def test_a_row_depends_only_on_its_seed_and_design(capsys):
    bend = np.tanh  # noqa: F841
    ipw = Specification(sf.IPW, outcome="y ~ bend(x1) + s", propensity=0.5)
    options = {"n_rep": 120, "seed": 3}
    table = run_study([1, 7], DR | {"ipw": ipw}, n_rct=[50, 100], **options)
    again = run_study(
        [1, 7], DR | {"ipw": ipw}, n_rct=[50, 100], n_jobs=2, progress=True, **options
    )
    pd.testing.assert_frame_equal(again, table, check_exact=True)
    assert "480/480" in capsys.readouterr().err
    assert run_study(7, {"ipw": ipw}, n_rct=100, **options).iloc[0].equals(table.iloc[-1])


def test_monte_carlo_errors_match_normal_theory():
    row = run_study(5, {"ipw": Specification(sf.IPW, **WEIGHTING)}, n_rep=1000, seed=0).iloc[0]
    assert row["sd_mcse"] == pytest.approx(row["sd"] / np.sqrt(2000), rel=0.15)
    assert row["coverage_mcse"] == pytest.approx(
        np.sqrt(row["coverage"] * (1 - row["coverage"]) / 999)
    )


def test_mistakes_are_not_counted_as_failed_fits():
    with pytest.raises(sf.FusionError, match="Did you mean 'normalize'"):
        Specification(sf.IPW, **WEIGHTING, normalise=True)
    wrong = Specification(sf.IPW, outcome="y ~ x3 + s", propensity=0.5)
    with pytest.raises(sf.FusionError, match="failed on 5 of 5.*'x3' is not in the trial"):
        run_study(1, {"ipw": wrong}, n_rep=5)
    with pytest.raises(sf.FusionError, match="no case 17"):
        paper_case(17)


@pytest.mark.parametrize(("number", "n_rct"), [(2, 50), (9, 200), (10, 200), (12, 100), (16, 200)])
def test_default_intervals_cover(number, n_rct):
    row = run_study(number, DR, n_rct=n_rct, n_rep=1000, seed=0).iloc[0]
    assert 0.92 <= row["coverage"] <= 0.98


def test_kidney_study():
    rct, obs = synthetic_kidney_study(0)
    assert (len(rct), rct["treated"].sum(), len(obs), obs["treated"].sum()) == (60, 30, 547, 91)
    assert set(obs) - set(rct) == {"gfr3", "gfr4", "gfr5"}
    assert rct.attrs["synthetic"]
    assert obs.equals(synthetic_kidney_study(0)[1])

    rct, obs = synthetic_kidney_study(0, n_rct=40_000, n_obs=40_000, follow_trial=True)
    design = sf.FusionDesign(rct, obs, treatment="treated", surrogates="proteinuria_change")
    outcome = "I(gfr5 < 0.7 * gfr0) ~ sex + age + lesions + proteinuria + gfr0 + proteinuria_change"
    with silence(sf.OverlapWarning):
        fit = sf.IPW(design, outcome=outcome, propensity="treated ~ 1").fit()
    truth, naive = (
        smf.ols("I(1 * (gfr5 < 0.7 * gfr0)) ~ treated", frame).fit().params["treated"]
        for frame in (rct, obs)
    )
    assert fit.params["ate"] == pytest.approx(truth, abs=0.02)
    assert naive - truth > 0.1
