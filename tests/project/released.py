"""A program written against the released package, whose names and numbers must be kept.

`python -m tests.project.released` writes the record. Run it only with a release on the path.
"""

import inspect
import json

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

import surrofuse as sf
from tests.helpers import ON_REGISTRY, ROOT, frames, make_design, make_model, silence, specify

RECORD = ROOT / "tests" / "reference" / "released.json"
OPTIONS = {
    "probit": {"family": "probit"},
    "firth": {"family": "firth"},
    "normalized": {"normalize": True, "weight_cap": 0.7, "propensity": 0.5},
    "pooled": {"outcome": "y ~ bs(x1, df=4) + t * s", "adjust_on": "trial"},
    "population": {"population": "obs"},
    "learner": {"learners": {"adjustment": Ridge()}, "n_repeats": 2},
}


def design(outcome, **options):
    rct, obs = frames(outcome, n_rct=300, n_obs=800, follow=120)
    wards = rct.assign(ward=rct.index % 30), obs.assign(ward=100 + obs.index % 40)
    return make_design(*wards, **options)


def censored_fits():
    data = pd.read_csv(RECORD.with_name("survival_case.csv"))
    stacked = sf.FusionDesign.from_stacked(data, treatment="t", surrogates="s")
    options = {"outcome": "Surv(time, status) ~ x + s", "propensity": "t ~ x", "horizon": 5}
    for estimator in (sf.IPW, sf.DoublyRobust, sf.TMLE):
        for measure in ("risk", "rmtl"):
            model = estimator(stacked, **options, measure=measure, cause=1, landmark=1)
            yield f"{estimator.__name__} {measure}", model.fit()


def fits():
    yield from censored_fits()
    for kind in ON_REGISTRY:
        for outcome, family in (("gaussian", None), ("binary", None), ("count", "poisson")):
            model = make_model(kind, design(outcome), x="x1 + x2 + site", family=family)
            yield f"{kind} {outcome}", model.fit()
        yield f"{kind} clusters", make_model(kind, design("binary", cluster="ward")).fit()
        yield f"{kind} bootstrap", make_model(kind, design("binary")).fit(n_boot=40, seed=1)
    for name, options in OPTIONS.items():
        yield name, make_model("dr", design("binary"), **options).fit(seed=1)


def imputed_fits():
    """Imputations of normal, skewed and categorical columns, also with weights and clusters."""
    rct, obs = (
        rows.assign(s=rows["s"].mask(rows.index % 5 == 0), site=rows["site"].mask(rows.index < 15))
        for rows in frames("binary", n_rct=300, n_obs=800)
    )
    options = {"x": "x1 + x2 + site", "missing": "impute"}
    model = make_model("tmle", make_design(rct, obs), **options)
    yield "imputed", model.fit(n_imputations=4, seed=1, progress=False)

    rct = rct.assign(s=np.exp(rct["s"] / 2), ward=rct.index % 30, w=1.0)
    obs = obs.assign(s=np.exp(obs["s"] / 2), ward=100 + obs.index % 40, w=2.0 - obs["y"])
    model = make_model("tmle", make_design(rct, obs, cluster="ward", weights="w"), **options)
    yield "imputed, skewed", model.fit(n_imputations=4, seed=1, progress=False)


def flat(value):
    frame = pd.DataFrame(value if np.ndim(value) else [value]).select_dtypes("number")
    return {f"{column} {row}": float(v) for column in frame for row, v in frame[column].items()}


def interface(thing):
    """Each public name, with its parameters' positions and defaults."""
    found = {}
    for name in getattr(thing, "__all__", [n for n in dir(thing) if not n.startswith("_")]):
        found[name] = "exists"
        member = getattr(thing, name)
        is_class = inspect.isclass(member) and not issubclass(member, Exception)
        if inspect.isroutine(member) or (is_class and not member.__name__.endswith("Results")):
            for place, parameter in enumerate(inspect.signature(member).parameters.values()):
                positional = parameter.kind < parameter.KEYWORD_ONLY
                found[f"{name} {parameter.name}"] = f"at {place}" if positional else "keyword"
                if parameter.default is not parameter.empty:
                    found[f"{name} {parameter.name}="] = repr(parameter.default)
    return found


def observe():
    results = dict(fits())
    seen = {}
    for name, fit in results.items():
        seen[name] = flat(pd.concat([fit.params, fit.bse, fit.variance_components], keys=[*"psv"]))
    for name, fit in imputed_fits():
        seen[name] = flat(pd.concat([fit.params, fit.bse, fit.fmi], keys=[*"psf"]))
    ipw, dr = results["ipw binary"], results["dr binary"]
    censored = results["TMLE risk"]
    curve, groups = censored.curve([2, 3, 5]), results["tmle gaussian"].subgroups("site")
    rct, obs = frames()
    filled = (obs.assign(s=obs["s"].mask(obs.index < 20, value)) for value in (0, 0.5, 1))
    pooled = sf.pool([make_model("tmle", make_design(rct, rows)).fit() for rows in filled])
    estimator, options = specify("dr")
    study = {"dr": sf.simulation.Specification(estimator, **options)}
    calls = {
        "B1": ipw.B1,
        "information": ipw.propensity_information,
        "influence": dr.influence[::100],
        "ratios": pd.concat([dr.risk_ratio(), dr.odds_ratio()], axis=1),
        "sensitivity": dr.sensitivity([-0.4, 0.7], 0.3),
        "tipping": dr.tipping_points(),
        "omitted": dr.omit_covariates(),
        "balance": dr.overlap().balance,
        "weights": ipw.overlap().weights,
        "direct": dr.test_direct_effect().table,
        "exchangeability": dr.test_exchangeability().table,
        "planning": [dr.forecast_se(500, 900), dr.power(0.1), dr.trial_size(0.2).n_rct],
        "nuisance": dr.nuisance["selection"]["control"].bse,
        "curve": curve.table,
        "subgroups": groups.table,
        "pooled fits": pooled.summary_frame(),
        "study": sf.simulation.run_study(5, study, n_rep=20, seed=1),
    }
    things = [sf, sf.simulation, design("count"), make_model("ipw", design("count")), ipw]
    things += [dr.summary(), dr.overlap(), dr.test_direct_effect(), dr.trial_size(0.2)]
    things += [sf.compare(dr), sf.simulation.paper_case(1)]
    things += [censored, curve, groups, pooled]
    gaps = make_design(rct, obs.assign(s=obs["s"].mask(obs.index < 20)))
    imputed = make_model("tmle", gaps, missing="impute").fit(n_imputations=2, seed=0)
    things += [borrowed := sf.borrow(dr, ipw, [0, 0.1]), design("count").baseline_table(), imputed]
    indirect = make_model("indirect", design("gaussian"))
    with silence(sf.AssumptionWarning):
        calls |= {"borrowed": borrowed.table, "no direct effect": indirect.fit().summary_frame()}
    seen |= {name: flat(value) for name, value in calls.items()}
    return seen | {f"interface {place}": interface(thing) for place, thing in enumerate(things)}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(items)}" for name, items in observe().items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
