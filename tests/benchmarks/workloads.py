"""What the benchmark times. `python workloads.py NAME ARGUMENTS` runs one, and prints it as JSON.

Each runs in a process of its own, on one core, with whichever surrofuse is first on the path.
"""

import functools
import json
import resource
import sys
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from threadpoolctl import threadpool_limits

import surrofuse as sf
from surrofuse.simulation import Specification, paper_case, run_study

N_BOOT = 200


def formulas(x, y="y", s="s"):
    return {"outcome": f"{y} ~ {x} + {s}", "propensity": f"t ~ {x}", "selection": f"g ~ {s} + {x}"}


FORMULAS = formulas("x1 + x2")


def model(rct, obs, options=FORMULAS, estimator="DoublyRobust", surrogates="s"):
    design = sf.FusionDesign(rct, obs, treatment="t", surrogates=surrogates)
    kept = {
        key: value for key, value in options.items() if (estimator, key) != ("IPW", "selection")
    }
    return getattr(sf, estimator)(design, **kept)


def seconds(work, repeats=3):
    """The median CPU time of several runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return float(np.median(times))


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def one_pass(rct, obs):
    """The doubly robust estimate as a user would write it, predicting only what it needs."""
    logit = sm.families.Binomial()
    propensity = smf.glm(FORMULAS["propensity"], rct, family=logit).fit()
    e_obs, total = propensity.predict(obs), 0.0
    for t, sign in ((1, 1), (0, -1)):
        own, other = rct[rct["t"] == t], obs[obs["t"] == t]
        outcome = smf.glm(FORMULAS["outcome"], other, family=logit).fit()
        own = own.assign(mu=outcome.predict(own))
        mu_x = smf.glm("mu ~ x1 + x2", own).fit().predict(rct)
        both = pd.concat([own.assign(g=1), other.assign(g=0)], ignore_index=True)
        g = smf.glm(FORMULAS["selection"], both, family=logit).fit().mu[len(own) :]
        e = (1 - t + sign * p for p in (propensity.fittedvalues[own.index], e_obs[other.index]))
        terms = ((own["mu"] - mu_x[own.index]) / next(e)).sum() + mu_x.sum()
        total += sign * (terms + (g / (1 - g) * outcome.resid_response / next(e)).sum())
    return total / len(rct)


def loop(rct, obs):
    rng = np.random.default_rng(0)
    for _ in range(N_BOOT):
        one_pass(
            *(
                f.sample(frac=1, replace=True, random_state=rng, ignore_index=True)
                for f in (rct, obs)
            )
        )


def small():
    """The paper's case 7, against the loop that a user would write."""
    rct, obs = paper_case(7).draw(200, 500, seed=0)
    assert np.isclose(one_pass(rct, obs), model(rct, obs).fit().params["ate"])
    robust = {"dr": Specification(sf.DoublyRobust, **FORMULAS)}

    def traced(n_boot):
        tracemalloc.start()
        model(rct, obs).fit(n_boot=n_boot, seed=0, progress=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    return {
        "loop": seconds(lambda: loop(rct, obs), 1),
        "resampled": seconds(lambda: model(rct, obs).fit(n_boot=N_BOOT, seed=0), 21),
        "single": seconds(lambda: model(rct, obs).fit(), 21),
        "draw": seconds(lambda: run_study(7, robust, n_rep=500, seed=0, progress=False)) / 500,
        "memory growth": traced(10_000) / traced(500),
    }


def checks():
    """The sensitivity analyses of a binary outcome."""
    specified = model(*paper_case(7).draw(200, 500, seed=0))
    resampled, plain = specified.fit(n_boot=1000, seed=0, progress=False), specified.fit()
    plain.plot_variance()  # imports matplotlib
    return {
        "fit": seconds(lambda: specified.fit(n_boot=1000, seed=0, progress=False)),
        "tipping": seconds(resampled.tipping_points),
        "plain": seconds(specified.fit, 21),
        "plot": seconds(plain.plot_sensitivity),
    }


def registry(n_obs, n_rct=2000, levels=0, binary=True):
    """Ten covariates, and perhaps a hospital."""
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(10)]

    def study(n, shift):
        frame = pd.DataFrame({name: rng.normal(shift, size=n) for name in names})
        frame["t"] = 1 * (rng.random(n) < expit(shift * frame["x0"]))
        frame["s"] = frame["t"] + frame["x1"] + rng.normal(size=n)
        mean = frame["s"] - frame["x2"]
        frame["y"] = 1 * (rng.random(n) < expit(mean)) if binary else mean + rng.normal(size=n)
        return frame.assign(hospital=rng.integers(levels, size=n)) if levels else frame

    return study(n_rct, 0).drop(columns="y"), study(n_obs, 0.1), " + ".join(names)


def large(n_obs, estimator, n_rct=2000):
    """The peak memory is that of the whole process, frames included."""
    rct, obs, x = registry(n_obs, n_rct)
    options = formulas(x)
    before = peak_bytes()
    elapsed = seconds(lambda: model(rct, obs, options, estimator).fit(progress=False))
    found = {"seconds": elapsed, "peak": peak_bytes(), "added": peak_bytes() - before}
    columns, y = sm.add_constant(obs[[*x.split(" + "), "s"]].to_numpy()), obs["y"].to_numpy()

    def bare_newton():
        beta = np.zeros(columns.shape[1])
        for _ in range(5):
            p = expit(columns @ beta)
            beta += np.linalg.solve((columns.T * (p * (1 - p))) @ columns, columns.T @ (y - p))

    return found | {"newton": seconds(bare_newton)}


def censored_models(n_obs, covariates=10):
    """TMLE on one study's 0/1 outcome, and on continuous times with about 40% censored."""
    (rct, obs, x), rng = registry(n_obs), np.random.default_rng(1)
    event, lost = (rng.exponential(2500 * np.exp(k * obs["s"])) for k in (0.3, -0.2))
    obs = obs.assign(time=np.minimum(event, lost), status=event < lost)
    x = " + ".join(x.split(" + ")[-covariates:])
    timed = formulas(x, y="Surv(time, status)") | {"horizon": 1825}
    return [functools.partial(model, rct, obs, options, "TMLE") for options in (formulas(x), timed)]


def censored(n_obs, cap=None, covariates=10):
    """With a `cap`, in GB, a run that needs more memory fails."""
    if cap:
        resource.setrlimit(resource.RLIMIT_AS, (int(cap * 1e9),) * 2)
    (plain, timed), before = censored_models(n_obs, covariates), peak_bytes()
    found = {"censored": seconds(lambda: timed().fit(progress=False))}
    found |= {"peak": peak_bytes(), "added": peak_bytes() - before}
    return found | {"plain": seconds(lambda: plain().fit(progress=False))}


def censored_parts(covariates=10):
    """What is asked of a censored fit of 20,000 rows."""
    plain, timed = censored_models(20_000, covariates)
    fit, resampled = timed().fit(progress=False), {"n_boot": 50, "seed": 0, "progress": False}
    fit.plot_variance()  # imports matplotlib
    with tempfile.TemporaryDirectory() as folder:
        return {
            "fit": seconds(lambda: timed().fit(progress=False), 9),
            "plain": seconds(lambda: plain().fit(progress=False), 9),
            "bootstrap": seconds(lambda: timed().fit(**resampled)),
            "plain bootstrap": seconds(lambda: plain().fit(**resampled)),
            "curve": seconds(fit.curve),
            "tipping": seconds(fit.tipping_points),
            "report": seconds(lambda: timed().fit(progress=False).report(f"{folder}/report.docx")),
        }


def everyday_model(missing):
    """350 rows in each study, six terms, 3% of two columns blank, and a landmark."""
    rng = np.random.default_rng(0)

    def study(shift, n=350):
        frame = pd.DataFrame({name: rng.normal(shift, size=n) for name in ("age", "bmi", "marker")})
        frame["sex"], frame["nodes"] = rng.choice(["F", "M"], n), rng.integers(2, size=n)
        frame["t"] = 1 * (rng.random(n) < expit(shift * frame["age"]))
        frame["s"] = 0.5 * frame["t"] + 0.3 * frame["marker"] + rng.normal(size=n)
        scale = 2500 * np.exp(0.5 * frame["s"] - 0.3 * frame["age"] - 0.4 * frame["nodes"])
        event, end = rng.exponential(scale), rng.uniform(100, 5000, n)
        frame["time"], frame["status"] = np.ceil(np.minimum(event, end)), 1 * (event < end)
        return frame.assign(**{k: frame[k].mask(rng.random(n) < 0.03) for k in ("bmi", "marker")})

    frames = [frame if missing == "impute" else frame.dropna() for frame in map(study, (0, 0.1))]
    given = {"outcome": "Surv(time, status) ~ age + bmi + marker + sex + nodes + s"}
    given |= {"propensity": 0.5, "horizon": 1826, "landmark": 180, "missing": missing}
    return functools.partial(model, *frames, given, "TMLE")


def everyday():
    """The pooled fit and its report in both formats, against one fit to the complete rows."""
    complete, blanks = everyday_model("raise"), everyday_model("impute")
    found = {"plain": [], "pooled": [], "html": [], "docx": []}
    with tempfile.TemporaryDirectory() as folder:
        complete().fit(progress=False).report(
            f"{folder}/report.docx"
        )  # imports matplotlib and python-docx
        for _ in range(3):
            found["plain"].append(seconds(lambda: complete().fit(), 9))
            start = time.process_time()
            fit = blanks().fit(n_imputations=20, seed=0, progress=False)
            found["pooled"].append(time.process_time() - start)
            for suffix in ("html", "docx"):
                found[suffix].append(
                    seconds(functools.partial(fit.report, f"{folder}/r.{suffix}"), 1)
                )
    return {name: float(np.median(times)) for name, times in found.items()}


def typical():
    """Four analyses as a user would run them, from the frames on, after the imports."""
    rct, obs = paper_case(1).draw(200, 500, seed=0)
    registry, quiet = censored_models(100_000)[1], {"progress": False}
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/report.docx"
        everyday_model("raise")().fit(**quiet).report(path)
        work = {
            "700 patients, a summary": lambda: model(rct, obs, estimator="TMLE").fit().summary(),
            "Censored, a report": lambda: everyday_model("raise")().fit(**quiet).report(path),
            "Imputed too": lambda: everyday_model("impute")().fit(seed=0, **quiet).report(path),
            "100,000 censored rows, a summary": lambda: registry().fit(**quiet).summary(),
        }
        return {name: seconds(each) for name, each in work.items()}


def options():
    """TMLE's three forms, on 20,000 observational rows and a trial that is a third followed."""
    rct, obs, x = registry(20_000)
    followed = rct.assign(y=obs["y"][: len(rct) // 3])

    def timed(trial, **more):
        return seconds(lambda: model(trial, obs, formulas(x) | more, "TMLE").fit(), 9)

    return {
        "default": timed(rct),
        "checked": timed(followed),
        "trial": timed(followed, target_on="trial"),
        "indirect": timed(rct, direct_effect=False),
    }


def imputing():
    """5,000 rows and 15 columns, of which 5 are a tenth missing: three numbers and two factors."""
    (rct, obs, x), rng = registry(4000, n_rct=1000, levels=3), np.random.default_rng(2)
    whole = [f.assign(sex=rng.choice(["F", "M"], len(f))) for f in (rct, obs)]
    names = ["s", "x0", "x1", "hospital", "sex"]
    gaps = [f.assign(**{n: f[n].mask(rng.random(len(f)) < 0.1) for n in names}) for f in whole]
    given = formulas(f"{x} + C(hospital) + sex")
    return {
        "plain": seconds(lambda: model(*whole, given, "TMLE").fit(), 9),
        "imputed": seconds(
            lambda: model(*gaps, given | {"missing": "impute"}, "TMLE").fit(
                n_imputations=20, seed=0, progress=False
            )
        ),
    }


def hospitals(levels, binary):
    """50,000 observational rows, with the factor in the outcome and selection formulas."""
    rct, obs, x = registry(50_000, n_rct=5000, levels=levels, binary=binary)
    options = formulas(x + " + C(hospital)" * bool(levels)) | {
        "propensity": f"t ~ {x}",
        "adjustment": f"~ {x}",
    }
    found = {"sandwich": seconds(lambda: model(rct, obs, options).fit(progress=False), 1)}
    found["peak"] = peak_bytes()
    return found | {
        "plugin": seconds(lambda: model(rct, obs, options).fit("plugin", progress=False), 1)
    }


def wide():
    """500 resamples with 32 terms and 7,400 rows, with rare indicators as in Job Corps."""
    rng = np.random.default_rng(0)
    x, s = [f"x{j}" for j in range(28)], [f"s{j}" for j in range(4)]
    data = pd.DataFrame(1.0 * (rng.random((9240, 28)) < np.geomspace(0.5, 0.001, 28)), columns=x)
    data["t"] = rng.integers(2, size=len(data))
    data[s] = rng.gamma(2, size=(len(data), 4)) + 0.2 * data[["t"]].to_numpy()
    data["y"] = data[s].sum(axis=1) + rng.normal(size=len(data))
    rows = data.iloc[rng.permutation(len(data))]
    rct, rest = rows[:4620].drop(columns="y"), rows[4620:]
    rank = rest[s[0]].rank(pct=True)
    obs = rest[rng.random(len(rest)) < 0.4 + 0.6 * np.where(rest["t"] == 1, rank, 1 - rank)]
    specified = model(rct, obs, formulas(" + ".join(x), s=" + ".join(s)), surrogates=s)
    return {
        "seconds": seconds(lambda: specified.fit(n_boot=500, seed=0, progress=False)),
        "single": seconds(specified.fit),
    }


def ab_test(n_rct, n_obs):
    """An experiment and an untreated historical cohort, with 3 covariates and 7 surrogates."""
    rng = np.random.default_rng(0)

    def study(t, shift):
        frame = pd.DataFrame(rng.normal(shift, size=(len(t), 3)), columns=["x1", "x2", "x3"])
        level = frame["x1"] + 0.1 * t
        for day in range(1, 8):
            level = 0.8 * level + rng.normal(size=len(t))
            frame[f"s{day}"] = level
        return frame

    t = rng.integers(2, size=n_rct)
    rct = study(t, 0).assign(t=t)
    obs = study(np.zeros(n_obs), 0.2)
    mean = 2 * obs["s7"].clip(lower=0) + np.sin(obs["s4"]) + obs["x2"].abs()
    return rct, obs.assign(y=mean + rng.normal(size=n_obs))


def learned_index(n_rct=200_000, n_obs=300_000):
    """The surrogate index with default gradient boosting, from the frames to the summary.

    The baseline is the time that the same run spends inside the learners' own methods.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    spent = {"fits": 0.0, "predictions": 0.0}

    def timed(method, part):
        @functools.wraps(method)
        def timed_method(*arguments, **keywords):
            start = time.process_time()
            result = method(*arguments, **keywords)
            spent[part] += time.process_time() - start
            return result

        return timed_method

    class Regressor(HistGradientBoostingRegressor):
        fit = timed(HistGradientBoostingRegressor.fit, "fits")
        predict = timed(HistGradientBoostingRegressor.predict, "predictions")

    class Classifier(HistGradientBoostingClassifier):
        fit = timed(HistGradientBoostingClassifier.fit, "fits")
        predict_proba = timed(HistGradientBoostingClassifier.predict_proba, "predictions")

    rct, obs = ab_test(n_rct, n_obs)
    surrogates = [f"s{day}" for day in range(1, 8)]
    learners = {"outcome": Regressor(), "selection": Classifier(), "surrogate_score": Classifier()}
    outcome = "y ~ x1 + x2 + x3 + " + " + ".join(surrogates)
    options = {"outcome": outcome, "propensity": 0.5, "learners": learners}

    def analyse():
        index = model(rct, obs, options, "SurrogateIndex", surrogates)
        return str(index.fit(seed=0, progress=False).summary())

    # The limit is set again, because scikit-learn's thread pool has only now been loaded.
    with threadpool_limits(1):
        total = seconds(analyse, 1)
    return {"total": total, "peak": peak_bytes(), **spent}


def solvers(n_rows, n_columns):
    """One logistic regression by statsmodels, and by the package's own Newton solver."""
    from surrofuse.models.families import LOGISTIC
    from surrofuse.models.glm import FittedGLM
    from surrofuse.models.linalg.regressors import Regressors
    from surrofuse.models.statsmodels_fit import fit_with_statsmodels

    rng = np.random.default_rng(0)
    columns = sm.add_constant(rng.normal(size=(n_rows, n_columns - 1)))
    y = 1.0 * (rng.random(n_rows) < expit(columns[:, 1] - columns[:, 2]))
    x = Regressors(np.asfortranarray(np.linalg.qr(columns)[0]))
    arguments = (LOGISTIC, x, y, np.ones(n_rows), None)
    repeats = 21 if n_rows < 100_000 else 3
    found = {}
    for name, solver in (("statsmodels", fit_with_statsmodels), ("newton", FittedGLM.fit)):
        work = functools.partial(solver, *arguments)
        found[name] = seconds(work, repeats)
        tracemalloc.start()
        assert work().has_finite_optimum
        found[f"{name} memory"] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # resamples of case 7 often separate
    with threadpool_limits(1):
        print(json.dumps(globals()[sys.argv[1]](*map(json.loads, sys.argv[2:]))))
