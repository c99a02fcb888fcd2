"""The advice in an error message must work when the user follows it.

Each case makes a mistake, finds the advice in the message, and then does what the advice says. If
the pattern has a group, the text that it captures is passed on, so the message's own spelling runs.
"""

import io
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.tree import DecisionTreeClassifier
from statsmodels.api import OLS, families

import surrofuse as sf
from tests.helpers import frames, make_design, silence


def with_more_columns(frame):
    """Add text, dates and a censored outcome, whose `code` is 0, 1 or 2."""
    time = np.exp(-frame["y"] / 3)
    code = frame.index % 3
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.index % 3, "D")
    return frame.assign(
        event=1 * (frame["y"] > 0.5),
        relapse=np.where(frame["y"] > 0.5, "Y", "N"),
        pain=np.take(["none", "mild", "severe"], frame.index % 3),
        arm=np.where(frame["t"], "drug", "placebo"),
        clinic=frame.index // 4,
        w=1 + frame.index % 2,
        p=0.5,
        time=time,
        code=code,
        status=1 * (code > 0),
        vital=np.where(code > 0, "dead", "alive"),
        start=start,
        end=start + pd.to_timedelta(100 * time, "D"),
    )


RCT, OBS = map(with_more_columns, frames(n_rct=80, n_obs=160, follow=80))
DESIGN = make_design(RCT, OBS)
CENSORED = "Surv(time, status) ~ x1 + s"
LEARNERS = {"outcome": Ridge()}


class Case(NamedTuple):
    advice: str
    mistake: Callable
    remedy: Callable


def fit(outcome="y ~ x1 + s", design=DESIGN, estimator=sf.IPW, **options):
    """Fit an estimator. Each keyword goes to the estimator or to `fit`, wherever it belongs."""
    for_fit = {"seed": 1}
    for keyword in ("cov_type", "n_boot", "n_imputations", "auxiliary"):
        if keyword in options:
            for_fit[keyword] = options.pop(keyword)
    if options.get("missing") == "impute":
        for_fit.setdefault("n_imputations", 2)
    return estimator(design, outcome=outcome, **{"propensity": 0.5} | options).fit(**for_fit)


def tmle(*arguments, **options):
    return fit(*arguments, estimator=sf.TMLE, **options)


def robust(*arguments, **options):
    return fit(*arguments, estimator=sf.DoublyRobust, **options)


def survival(left="Surv(time, status)", design=DESIGN, **options):
    return fit(f"{left} ~ x1 + s", design, **{"horizon": 1} | options)


def with_term(term, design=DESIGN):
    return fit(f"y ~ {term} + s", design)


def with_outcome(left, design=DESIGN, **options):
    return fit(f"{left} ~ x1 + s", design, **options)


def changed(change, **roles):
    """Make a design after changing both frames."""
    return make_design(change(RCT), change(OBS), **roles)


def assigned(**columns):
    return changed(lambda frame: frame.assign(**columns))


def with_cell(frame, name, value):
    """Put a value in every tenth row of a column."""
    return frame.assign(**{name: frame[name].astype(object).mask(frame.index % 10 == 3, value)})


def from_csv(text, **options):
    """Fit with an observational frame that is read from a CSV file."""
    return fit(design=make_design(RCT, pd.read_csv(io.StringIO(text), **options)))


def recoded(name, code, change):
    """Make a design in which a column is replaced by the code that a message suggests."""

    def recode(frame):
        frame = change(frame)
        return frame.assign(**{name: eval(code, {"frame": frame, "np": np, "pd": pd})})

    return changed(recode)


def keywords(code):
    """Read keyword arguments, such as "treated='drug'", from a message."""
    return eval(f"dict({code})")


def term_case(advice, wrong, right):
    return Case(advice, lambda: with_term(wrong), lambda: with_term(right))


def name_case(name, term):
    """A column's name needs quoting in a term. The message has the whole corrected term."""
    design = assigned(**{name: lambda frame: np.exp(frame["x1"])})
    return Case(
        r"Write (\S*Q\(.*)\.$", lambda: with_term(term, design), lambda new: with_term(new, design)
    )


FORMULAS = {
    "keyword as a name": name_case("lambda", "lambda"),
    "keyword in a call": name_case("lambda", "log(lambda)"),
    "spaces in a name": name_case("body mass", "body mass"),
    "spaces in a comparison": name_case("body mass", "I(body mass > 1)"),
    "hyphen in a name": name_case("PD-L1", "PD-L1"),
    "digit first in a name": name_case("6mwd", "6mwd"),
    "bare power": Case(r"Write (I\(.*\)) for", lambda: with_term("x1**2"), with_term),
    "caret in a term": term_case(r"I\(x\*\*2\)", "I(x1^2)", "I(x1**2)"),
    "caret after brackets": term_case(r"\(a \+ b\)\*\*2", "(x1 + x2)^2", "(x1 + x2)**2"),
    "backticks": term_case(r'Q\("my column"\)', "`x1`", 'Q("x1")'),
    "unquoted Q": term_case(r'Q\("my column"\)', "Q(x1)", 'Q("x1")'),
    "R's %in%": Case(
        r"Write I\(x(.*)\), or",
        lambda: with_term("site %in% c('a')"),
        lambda method: with_term(f"I(site{method})"),
    ),
    "R's factor": term_case(r"Write C\(x\)", "factor(code)", "C(code)"),
    "R's as.factor": term_case(r"Write C\(x\)", "as.factor(code)", "C(code)"),
    "R's relevel": term_case(r"C\(x, Treatment\(", "relevel(site, 'b')", "C(site, Treatment('b'))"),
    "R's poly": term_case(r"x \+ I\(x\*\*2\)", "poly(x1, 2)", "x1 + I(x1**2)"),
    "R's ns": term_case(r"cr\(x, df=4\)", "ns(x1, 3)", "cr(x1, df=4)"),
    "R's s": term_case(r"bs\(x, df=5\)", "s(x1)", "bs(x1, df=5)"),
    "R's ifelse": term_case(r"np\.where", "ifelse(x1 > 0, x1, 0)", "np.where(x1 > 0, x1, 0)"),
    "R's cut": term_case(r"C\(np\.digitize\(x, ", "cut(x1, 3)", "C(np.digitize(x1, [-0.5, 0.5]))"),
    "R's pmin": term_case(r"np\.minimum", "pmin(x1, x2)", "np.minimum(x1, x2)"),
    "R's pmax": term_case(r"np\.maximum", "pmax(x1, 0)", "np.maximum(x1, 0)"),
    "R's c": term_case(r"a list: \[1, 2\]", "code.isin(c(1, 2))", "code.isin([1, 2])"),
    "R's strata": term_case(r"Write C\(x\)", "strata(site)", "C(site)"),
    "R's as.numeric": term_case("the column alone", "as.numeric(code)", "code"),
    "R's offset": Case(
        r"I\(y - x\)", lambda: with_term("offset(x2)"), lambda: with_outcome("I(y - x2)")
    ),
    "R's cluster": Case(
        "cluster='id'",
        lambda: with_term("cluster(clinic)"),
        lambda: fit(design=make_design(RCT, OBS, cluster="clinic")),
    ),
    "random effect": term_case(r"write C\(b\)", "(1 | site)", "C(site)"),
    "double bar": term_case(r"write I\(a \| b\)", "(flag || status)", "I(flag | status)"),
    "log of zero": term_case(r"log\(x \+ 1\)", "log(code)", "log(code + 1)"),
    "levels left out": term_case("levels=", "C(site, levels=['a'])", "C(site, levels=list('abc'))"),
    "number compared with text": Case(
        r"Compare it with one of (\d)",
        lambda: with_term("I(code == 'one')"),
        lambda value: with_term(f"I(code == {value})"),
    ),
    "dates as a term": Case(r"write (C\(.*\))", lambda: with_term("start"), with_term),
    "ordered text, as a list": term_case(
        r"pain\.isin\(\[", "I(pain > 'none')", "pain.isin(['mild', 'severe'])"
    ),
    "ordered text, as categories": Case(
        r"(pd\.Categorical\(.*\))",
        lambda: with_term("I(pain > 'none')"),
        lambda code: with_term(
            "I(pain > 'none')",
            recoded(
                "pain",
                code.replace("lowest, ..., highest", "'none', 'mild', 'severe'"),
                lambda f: f,
            ),
        ),
    ),
    "arithmetic on the left": Case(
        r"as in (I\(.*\)) ~", lambda: with_outcome("y - x2"), with_outcome
    ),
    "no outcome": Case(
        r"I\(y - baseline\)", lambda: with_outcome(""), lambda: with_outcome("I(y - x2)")
    ),
    "no terms": Case("Write (~ 1)", lambda: fit(propensity="t ~ 0"), lambda f: fit(propensity=f)),
    "no tilde": Case("such as '(.*?)', but", lambda: fit("y"), lambda example: fit(example)),
    "wrong left side": Case(
        "there: (t) ~",
        lambda: fit(propensity="flag ~ x1"),
        lambda left: fit(propensity=f"{left} ~ x1"),
    ),
    "no surrogate": Case("Add '(s)'", lambda: fit("y ~ x1"), lambda name: fit(f"y ~ x1 + {name}")),
    "no surrogate is wanted": Case(
        r"pass (surrogates=\[\])",
        lambda: tmle("y ~ x1", target_on="trial"),
        lambda code: tmle("y ~ x1", make_design(RCT, OBS, **keywords(code)), target_on="trial"),
    ),
    "empty surrogates": Case(
        r"TMLE\((target_on='trial')\)",
        lambda: tmle("y ~ x1", make_design(RCT, OBS, surrogates=[])),
        lambda code: tmle("y ~ x1", make_design(RCT, OBS, surrogates=[]), **keywords(code)),
    ),
    "misspelt column": Case(r"Did you mean '(\w+)'", lambda: with_term("Site"), with_term),
}

CSV = OBS[["x1", "t", "s", "y"]].to_csv(index=False)
HEADER, ROWS = CSV.split("\n", 1)
TOTALS = ",".join(map(str, OBS[["x1", "t", "s", "y"]].sum()))


def file_case(advice, text, **options):
    """The file must be read again, with the message's own keyword unless `options` are given."""
    return Case(
        advice,
        lambda: from_csv(text),
        lambda code="": from_csv(text, engine="python", **keywords(code), **options),
    )


def with_dots(frame):
    return with_cell(frame, "relapse", ".")


def with_empty_for_no(frame):
    return frame.replace({"relapse": {"N": ""}})


def with_numerals(frame):
    return frame.assign(code=frame["code"].astype(str))


def with_other_case(frame):
    return with_cell(frame, "site", "A ")


def arm_case(advice, change, **roles):
    """The treatment needs the further keywords that the message gives."""

    def run(code=""):
        return fit(design=changed(change, treatment="arm", **roles | keywords(code)))

    return Case(advice, run, run)


NONE_CSV = RCT.replace({"arm": {"placebo": "None"}}).to_csv(index=False)
COMMA_CSV = OBS[["x1", "t", "s", "y"]].to_csv(index=False, decimal=",")
STACKED = pd.concat([RCT.assign(trial=1), OBS.assign(trial=0)])
TEXT_X2 = assigned(x2=lambda frame: frame["x2"].round(2).astype(str))


def with_none_arm(**options):
    frame = pd.read_csv(io.StringIO(NONE_CSV), **options)
    return make_design(frame, frame, treatment="arm", treated="drug")


def from_stacked(**options):
    return sf.FusionDesign.from_stacked(STACKED, treatment="t", surrogates="s", **options)


FILES = {
    "semicolons": file_case(r"with (sep=.*)\.$", CSV.replace(",", ";")),
    "tabs": file_case(r"with (sep=.*)\.$", CSV.replace(",", "\t")),
    "title row": file_case("skiprows=", "Registry,,,\n" + CSV, skiprows=1),
    "no header": file_case("(header=None) and names=", ROWS, names=HEADER.split(",")),
    "row of units": file_case(r"(skiprows=\[1\])", f"{HEADER}\ncm,arm,mg,mg\n{ROWS}"),
    "row of totals": file_case("(skipfooter=1)", CSV + TOTALS),
    "decimal commas": file_case("(decimal=',')", COMMA_CSV),
    "dots among numbers": Case(
        "na_values=",
        lambda: from_csv(CSV + "0.1,1,.,0.2"),
        lambda: fit(
            design=make_design(RCT, pd.read_csv(io.StringIO(CSV + "0.1,1,.,0.2"), na_values=".")),
            missing="drop",
        ),
    ),
    "empty rows": Case(
        r"dropna\((how='all')\)",
        lambda: from_csv(CSV + ",,,\n"),
        lambda code: fit(
            design=make_design(
                RCT, pd.read_csv(io.StringIO(CSV + ",,,\n")).dropna(**keywords(code))
            )
        ),
    ),
    "arm called None": Case(
        r"pass (keep_default_na=False) and (na_values=\[''\])",
        with_none_arm,
        lambda first, second: with_none_arm(**keywords(first), **keywords(second)),
    ),
    "column in the index": Case(
        r"reset_index\(\)",
        lambda: make_design(RCT, OBS.set_index("s")),
        lambda: make_design(RCT, OBS.set_index("s").reset_index()),
    ),
    "numbered columns": Case(
        r"rename\(columns=str\)",
        lambda: changed(lambda f: f.rename(columns={"s": 6}), surrogates=6),
        lambda: fit(
            "y ~ Q('6')",
            changed(lambda f: f.rename(columns={"s": 6}).rename(columns=str), surrogates="6"),
        ),
    ),
    "covariate named g": Case(
        "(source='in_trial')",
        lambda: assigned(g=2),
        lambda code: robust(design=changed(lambda f: f.assign(g=2), **keywords(code))),
    ),
    "stacked without g": Case("with source=", from_stacked, lambda: from_stacked(source="trial")),
    "frame in place of a design": Case(
        r"FusionDesign\.from_stacked",
        lambda: fit(design=STACKED),
        lambda: fit(design=from_stacked(source="trial")),
    ),
    "numerals as labels": Case(
        r"write (C\(code\))",
        lambda: with_term("code", changed(with_numerals)),
        lambda term: with_term(term, changed(with_numerals)),
    ),
    "numerals as numbers": Case(
        r"pandas\.to_numeric",
        lambda: with_term("code", changed(with_numerals)),
        lambda: with_term("code", recoded("code", "pd.to_numeric(frame['code'])", with_numerals)),
    ),
    "numerals as weights": Case(
        r"pandas\.to_numeric",
        lambda: changed(with_numerals, weights="code"),
        lambda: changed(
            lambda f: f.assign(code=pd.to_numeric(with_numerals(f)["code"])), weights="code"
        ),
    ),
    "numerals in Table 1": Case(
        "name the column in categorical=",
        lambda: TEXT_X2.baseline_table("x2"),
        lambda: TEXT_X2.baseline_table("x2", categorical="x2"),
    ),
    "median of text": Case(
        "name it in categorical=",
        lambda: DESIGN.baseline_table(nonnormal="site"),
        lambda: DESIGN.baseline_table(categorical="site"),
    ),
    "categorical in one frame": Case(
        r"write (C\(code\))",
        lambda: with_term("code", make_design(RCT.astype({"code": "category"}), OBS)),
        lambda term: with_term(term, make_design(RCT.astype({"code": "category"}), OBS)),
    ),
    "case of a level": Case(
        r"with (\.str\S+) in",
        lambda: with_term("site", changed(with_other_case)),
        lambda code: with_term("site", recoded("site", f"frame['site']{code}", with_other_case)),
    ),
    "marker in the outcome": Case(
        r"with (frame\[.*nan\))",
        lambda: with_outcome("I(relapse == 'Y')", changed(with_dots)),
        lambda code: with_outcome(
            "I(relapse == 'Y')", recoded("relapse", code, with_dots), missing="drop"
        ),
    ),
    "flag that is Y or empty": Case(
        r"with (frame\[.*\]\))",
        lambda: with_term("relapse", changed(with_empty_for_no)),
        lambda code: with_term("relapse", recoded("relapse", code, with_empty_for_no)),
    ),
    "labelled arms": arm_case("(treated='drug')", lambda frame: frame),
    "misspelt arm": Case(
        "Pass one of ('\\w+')",
        lambda: make_design(RCT, OBS, treatment="arm", treated="A"),
        lambda label: make_design(RCT, OBS, treatment="arm", treated=eval(label)),
    ),
    "three arms": Case(
        "treated= and control=",
        lambda: changed(lambda f: with_cell(f, "t", 2)),
        lambda: fit(design=changed(lambda f: with_cell(f, "t", 2), treated=1, control=0)),
    ),
    "marker as an arm": Case(
        "treated= or control=",
        lambda: changed(lambda f: f.replace("placebo", "-"), treatment="arm", treated="drug"),
        lambda: changed(
            lambda f: f.replace("placebo", "-"), treatment="arm", treated="drug", control="-"
        ),
    ),
}

INCOMPLETE = changed(lambda frame: with_cell(frame, "x1", np.nan))
CONTROLS_ONLY = make_design(RCT, OBS[OBS["t"] == 0])
NO_TREATMENT = make_design(RCT, OBS.drop(columns="t"))
LEVEL_IN_ONE_ARM = make_design(RCT, OBS[(OBS["site"] != "c") | (OBS["t"] == 0)])
LEVEL_NOT_IN_TRIAL = make_design(RCT[RCT["site"] != "c"], OBS)
SMALL_ARM = make_design(RCT.drop(RCT.index[RCT["t"] == 1][4:]), OBS)
CERTAIN = {"selection": DecisionTreeClassifier()}


def option_case(advice, run, **mistaken):
    """The message gives keywords, which are added to the call or replace the mistaken ones."""
    return Case(advice, lambda: run(**mistaken), lambda code: run(**mistaken | keywords(code)))


OPTIONS = {
    "drop": option_case("(missing='drop')", fit, design=INCOMPLETE),
    "impute": option_case("(missing='impute')", fit, design=INCOMPLETE),
    "imputations": option_case(
        "(missing='impute')", fit, design=INCOMPLETE, missing="drop", n_imputations=2
    ),
    "auxiliary": option_case(
        "(missing='impute')", fit, design=INCOMPLETE, missing="drop", auxiliary="x2"
    ),
    "misspelt auxiliary": Case(
        r"Did you mean '(\w+)'",
        lambda: fit(design=INCOMPLETE, missing="impute", auxiliary="X2"),
        lambda name: fit(design=INCOMPLETE, missing="impute", auxiliary=name),
    ),
    "nothing was imputed": Case(
        "missing='impute'",
        lambda: sf.pool([fit(), fit()]).plot_imputations(),
        lambda: fit(design=INCOMPLETE, missing="impute").plot_imputations(),
    ),
    "misspelt keyword": Case(
        r"Did you mean '(\w+)'", lambda: fit(normalise=True), lambda name: fit(**{name: True})
    ),
    "misspelt choice": Case(
        r"Did you mean '(\w+)'", lambda: fit(cov_type="sandwhich"), lambda name: fit(cov_type=name)
    ),
    "weights on the estimator": Case(
        r"\.\.\., (weights='w')",
        lambda: fit(weights="w"),
        lambda code: fit(design=make_design(RCT, OBS, **keywords(code))),
    ),
    "clusters on the estimator": Case(
        "cluster='id'",
        lambda: fit(groups="clinic"),
        lambda: fit(design=make_design(RCT, OBS, cluster="clinic")),
    ),
    "keyword of TMLE": Case(
        "Only TMLE", lambda: fit(target_on="trial"), lambda: tmle(target_on="trial")
    ),
    "random_state": Case("seed= to fit", lambda: fit(random_state=1), fit),
    "array of propensities": Case(
        "name of a column", lambda: fit(propensity=RCT["p"]), lambda: fit(propensity="p")
    ),
    "controls only, trial's outcomes": option_case(
        r"TMLE\((target_on='trial')", tmle, design=CONTROLS_ONLY
    ),
    "controls only, no direct effect": option_case(
        r"TMLE\((direct_effect=False)", tmle, design=CONTROLS_ONLY
    ),
    "controls only, with learners": Case(
        "or SurrogateIndex",
        lambda: robust(design=CONTROLS_ONLY, learners=LEARNERS),
        lambda: fit(design=CONTROLS_ONLY, estimator=sf.SurrogateIndex),
    ),
    "no treatment, trial's outcomes": option_case(
        r"TMLE\((target_on='trial')", tmle, design=NO_TREATMENT
    ),
    "no treatment, no direct effect": option_case(
        r"TMLE\((direct_effect=False)", tmle, design=NO_TREATMENT
    ),
    "level in one arm": Case(
        "adding '(t)' to the outcome",
        lambda: with_term("site", LEVEL_IN_ONE_ARM),
        lambda name: with_term(f"site + {name}", LEVEL_IN_ONE_ARM),
    ),
    "level not in the trial": option_case(
        "use (population='rct')",
        robust,
        outcome="y ~ site + s",
        design=LEVEL_NOT_IN_TRIAL,
        population="obs",
    ),
    "participation": option_case("(population='obs')", robust, participation="g ~ x1"),
    "population of TMLE": Case(
        "use DoublyRobust", lambda: tmle(population="obs"), lambda: robust(population="obs")
    ),
    "half the efficient form": Case(
        "surrogate_score= and selection=",
        lambda: fit(estimator=sf.SurrogateIndex, selection="g ~ s"),
        lambda: fit(estimator=sf.SurrogateIndex, selection="g ~ s", surrogate_score="t ~ s"),
    ),
    "unknown family": Case(
        r"Binomial\(links\.Probit\(\)\)",
        lambda: with_outcome("event", family=3),
        lambda: with_outcome("event", family=families.Binomial(families.links.Probit())),
    ),
    "learner as a family": Case(
        "DoublyRobust as learners=", lambda: fit(family=Ridge()), lambda: robust(learners=LEARNERS)
    ),
    "family as a learner": Case(
        "as family=",
        lambda: robust(learners={"outcome": "gaussian"}),
        lambda: robust(learners=LEARNERS, family="gaussian"),
    ),
    "learner without a role": Case(
        r"\{'outcome': Ridge\(\)\}",
        lambda: robust(learners=Ridge()),
        lambda: robust(learners=LEARNERS),
    ),
    "misspelt role": Case(
        r"Did you mean '(\w+)'",
        lambda: robust(learners={"outcomes": Ridge()}),
        lambda role: robust(learners={role: Ridge()}),
    ),
    "repeats without learners": Case(
        "learners=", lambda: robust(n_repeats=2), lambda: robust(n_repeats=2, learners=LEARNERS)
    ),
    "sandwich with learners": Case(
        "Omit cov_type",
        lambda: robust(learners=LEARNERS, cov_type="sandwich"),
        lambda: robust(learners=LEARNERS),
    ),
    "too many folds": option_case(
        r"such as (n_folds=\d+)", robust, design=SMALL_ARM, propensity=0.1, learners=LEARNERS
    ),
    "no probabilities": Case(
        "CalibratedClassifierCV",
        lambda: robust(learners={"selection": RidgeClassifier()}, n_folds=2),
        lambda: robust(
            learners={"selection": CalibratedClassifierCV(RidgeClassifier(), cv=2)}, n_folds=2
        ),
    ),
    "infinite weights": Case(
        "weight_cap=",
        lambda: robust(learners=CERTAIN, n_folds=2),
        lambda: robust(learners=CERTAIN, n_folds=2, weight_cap=10),
    ),
    "classifier for a number": Case(
        "Use a regressor",
        lambda: robust(learners={"outcome": LogisticRegression()}),
        lambda: robust(learners=LEARNERS),
    ),
}

ONE_TWO = assigned(event=lambda frame: frame["event"] + 1, status=lambda frame: frame["status"] + 1)
SHORT_TRIAL = make_design(
    RCT.assign(time=RCT["time"].clip(upper=0.8), status=RCT["status"] * (RCT["time"] < 0.8)), OBS
)

OUTCOMES = {
    "text outcome": Case(
        r"write (I\(relapse == )label",
        lambda: with_outcome("relapse"),
        lambda start: with_outcome(f"{start}'Y')"),
    ),
    "binomial coded 1 and 2": Case(
        r"as (I\(.*\)) if it is",
        lambda: with_outcome("event", ONE_TWO, family="binomial"),
        lambda left: with_outcome(left, ONE_TWO, family="binomial"),
    ),
    "no horizon": Case("needs horizon=", lambda: fit(CENSORED), survival),
    "horizon without Surv": Case(r"Write (Surv\(time, status\))", lambda: fit(horizon=1), survival),
    "Surv without a status": Case(
        r"(Surv\(time, status\))", lambda: survival("Surv(time)"), survival
    ),
    "start and stop": Case(
        r"(Surv\(time, status\))", lambda: survival("Surv(p, time, status)"), survival
    ),
    "censored= as a name": Case(
        '(censored="alive")',
        lambda: survival("Surv(time, vital, censored=alive)"),
        lambda code: survival(f"Surv(time, vital, {code})"),
    ),
    "dates as times": Case(
        r"as in (Surv\(.*\))\. If the dates",
        lambda: survival("Surv(end, status)"),
        lambda left: survival(left, horizon=100),
    ),
    "text status, event": Case(
        r"(Surv\(time, vital == )label",
        lambda: survival("Surv(time, vital)"),
        lambda start: survival(f"{start}'dead')"),
    ),
    "text status, censored": Case(
        r"(Surv\(time, vital, censored=)label",
        lambda: survival("Surv(time, vital)"),
        lambda start: survival(f"{start}'alive')"),
    ),
    "one of two causes": Case(
        "with cause=",
        lambda: survival("Surv(time, code)"),
        lambda: survival("Surv(time, code)", cause=2),
    ),
    "any cause": Case(
        "write (code > 0)",
        lambda: survival("Surv(time, code)"),
        lambda status: survival(f"Surv(time, {status})"),
    ),
    "any labelled cause": Case(
        r"write (Surv.*) to count any",
        lambda: survival("Surv(time, pain, censored='none')"),
        survival,
    ),
    "R's status": Case(
        "write (status == 2)",
        lambda: survival(design=ONE_TWO),
        lambda status: survival(f"Surv(time, {status})", ONE_TWO),
    ),
    "absent cause": Case(
        r"cause= to one of (\d)",
        lambda: survival(cause=3),
        lambda cause: survival(cause=int(cause)),
    ),
    "RMST with two causes": option_case(
        "Use (measure='rmtl')", survival, left="Surv(time, code)", cause=1, measure="rmst"
    ),
    "Gaussian survival": Case("Omit family=", lambda: survival(family="gaussian"), survival),
    "learners with Surv": Case(
        "use splines",
        lambda: survival(estimator=sf.DoublyRobust, learners=LEARNERS),
        lambda: robust("Surv(time, status) ~ cr(x1, df=3) + s", horizon=1),
    ),
    "landmark for another population": Case(
        "Remove one of these arguments",
        lambda: survival(estimator=sf.DoublyRobust, landmark=0.5, population="obs"),
        lambda: survival(estimator=sf.DoublyRobust, landmark=0.5),
    ),
    "short trial": Case(
        "target_on='obs' with a later landmark=",
        lambda: tmle(CENSORED, SHORT_TRIAL, horizon=1, target_on="trial"),
        lambda: tmle(CENSORED, SHORT_TRIAL, horizon=1, target_on="obs", landmark=0.7),
    ),
}


def cut_case(by, design=DESIGN):
    """A continuous subgroup variable is cut as the message suggests."""
    return Case(
        r"as in subgroups\((.*?)\), or add",
        lambda: fit(design=design).subgroups(by),
        lambda text: fit(design=design).subgroups(eval(text)),
    )


@pytest.mark.parametrize("values", ["2019 + x2 / 10", "x2.clip(lower=0.3)"])
def test_a_suggested_cut_has_rows_on_both_sides(values):
    found = fit(design=assigned(z=lambda frame: frame.eval(values, engine="python")))
    with pytest.raises(sf.FusionError) as caught:
        found.subgroups("z")
    cut = re.search(r"subgroups\('(.*?)'\)", str(caught.value))[1]
    with silence(sf.FusionWarning):
        sizes = found.subgroups(cut).table["n_rct"]
    assert len(sizes) == 2
    assert sizes.min() > 10


def two_endpoints(given):
    return sf.compare(fit(), with_outcome("event"), given)


def with_least_squares(term):
    return sf.compare(fit(), (OLS(RCT["y"], RCT[["t", "p"]]).fit(), term))


RESULTS = {
    "continuous subgroup": cut_case("x2"),
    "continuous subgroup with spaces": cut_case(
        "body mass", assigned(**{"body mass": lambda f: f["x2"]})
    ),
    "continuous subgroup with quotes": cut_case('abs(Q("x2"))'),
    "subgroup of many codes": Case(
        r"write (C\(clinic\))",
        lambda: fit().subgroups("clinic"),
        lambda text: fit().subgroups(text),
    ),
    "percentiles": Case(
        "(cov_type='bootstrap')",
        lambda: fit().conf_int(method="percentile"),
        lambda code: fit(n_boot=100, **keywords(code)).conf_int(method="percentile"),
    ),
    "pooled percentiles": option_case(
        "(method='normal')", lambda **o: sf.pool([fit(), fit()]).conf_int(**o), method="percentile"
    ),
    "pooling unlike fits": Case(
        r"compare\(\)", lambda: sf.pool([fit(), tmle()]), lambda: sf.compare(fit(), tmle())
    ),
    "borrowing across outcomes": Case(
        r"compare\(\)",
        lambda: sf.borrow(tmle(target_on="trial"), with_outcome("event"), max_bias=0.1),
        lambda: sf.compare(tmle(target_on="trial"), with_outcome("event")),
    ),
    "estimate without an endpoint": Case(
        r"as in (\{.*)\.\.\.(\}+)\.$",
        lambda: two_endpoints({"Earlier": (1.0, 0.5)}),
        lambda start, end: two_endpoints(eval(f"{start}(1.0, 0.5){end}")),
    ),
    "results with one label": Case(
        r"compare\((\{.*\})\)",
        lambda: sf.compare(fit(), fit()),
        lambda code: sf.compare(eval(code, {"first": fit(), "second": fit()})),
    ),
    "misspelt term": Case(
        r"Did you mean '(\w+)'", lambda: with_least_squares("T"), with_least_squares
    ),
    "odds of a number": Case(
        r"risk_ratio\(\)",
        lambda: with_outcome("time").odds_ratio(),
        lambda: with_outcome("time").risk_ratio(),
    ),
    "hazards of a 0/1 outcome": Case(
        r"risk_ratio\(\) or odds_ratio\(\)",
        lambda: with_outcome("event").hazard_ratio(),
        lambda: with_outcome("event").odds_ratio(),
    ),
    "curve of a number": Case(
        r"'(Surv\(time, status\)) ~",
        lambda: fit().curve(),
        lambda left: survival(left).curve([0.8, 1]),
    ),
    "trial alone for another population": option_case(
        "(population='rct')", lambda **options: robust(**options).trial_only(), population="obs"
    ),
    "shifts for the trial's outcomes": option_case(
        "(target_on='obs')", lambda **options: tmle(**options).sensitivity(0.1), target_on="trial"
    ),
    "planning the follow-up": option_case(
        r"TMLE\((target_on='trial')", lambda **options: tmle(**options).forecast_se(n_followed=40)
    ),
}


def value_case(advice, run, wrong, right):
    """One argument has a wrong value, and then the value that the message describes."""
    return Case(advice, lambda: run(wrong), lambda: run(right))


def borrowed(max_bias=0.1, design=DESIGN):
    return sf.borrow(tmle(target_on="trial"), tmle(design=design), max_bias=max_bias)


def imputed(**options):
    return fit(design=INCOMPLETE, missing="impute", **options)


def with_roles(**roles):
    return make_design(RCT, OBS, **roles)


def treatment_term(term):
    return with_term(term, with_roles(treatment="arm", treated="drug"))


VALUES = {
    "labels": Case(
        r"such as (\{.*\})",
        lambda: with_roles(labels=["GFR"]),
        lambda code: with_roles(labels=eval(code)),
    ),
    "time unit": value_case("such as 'days'", lambda unit: with_roles(time_unit=unit), 365, "days"),
    "source named twice": value_case(
        "rename the indicator with source=", lambda name: with_roles(source=name), "s", "in_trial"
    ),
    "treatment in a comparison": value_case(
        "use the column's name alone", treatment_term, "I(arm > 1)", "arm"
    ),
    "absent reference level": term_case(
        "reference levels", "C(site, Treatment('z'))", "C(site, Treatment('b'))"
    ),
    "text as times": value_case(
        r"Surv\(time, status\)", survival, "Surv(vital, time)", "Surv(time, status)"
    ),
    "late horizon": value_case("an earlier horizon", lambda time: survival(horizon=time), 99, 1),
    "early horizon": value_case("a later horizon", lambda time: survival(horizon=time), 0.01, 1),
    "late landmark": value_case(
        "an earlier landmark", lambda time: survival(design=SHORT_TRIAL, landmark=time), 0.9, 0.7
    ),
    "learner's class": value_case(
        "Pass an instance", lambda learner: robust(learners={"outcome": learner}), Ridge, Ridge()
    ),
    "values as auxiliary": value_case(
        r"such as \['weight', 'site'\]", lambda given: imputed(auxiliary=given), OBS, ["w", "site"]
    ),
    "moving cut points": value_case(
        "labels= to qcut",
        lambda by: imputed().subgroups(by),
        "pd.qcut(x1, 2, precision=9)",
        "pd.qcut(x1, 2, labels=False)",
    ),
    "values as subgroups": value_case(
        "such as 'age >= 65'", lambda by: fit().subgroups(by), RCT["x2"] >= 0, "x2 >= 0"
    ),
    "negative bound": value_case("0 or more, or a list", borrowed, -1, [0, 0.1]),
    "borrowing across designs": value_case(
        "the same FusionDesign",
        lambda design: borrowed(design=design),
        make_design(RCT, OBS[5:]),
        DESIGN,
    ),
    "number in a comparison": value_case(
        r"\(estimate, se\)", lambda given: sf.compare(fit(), {"Earlier": given}), 1.0, (1.0, 0.5)
    ),
    "one fit to pool": value_case(
        "a list of at least 2", lambda number: sf.pool([fit()] * number), 1, 2
    ),
    "no target for the size": Case(
        "or se=", lambda: fit().trial_size(), lambda: fit().trial_size(se=0.3)
    ),
    "odds of a logarithm": Case(
        r"risk_ratio\(\)",
        lambda: with_outcome("log(time)").odds_ratio(),
        lambda: with_outcome("log(time)").risk_ratio(),
    ),
}

CASES = FORMULAS | FILES | OPTIONS | OUTCOMES | RESULTS | VALUES


@pytest.mark.parametrize("name", CASES)
def test_following_the_advice_works(name):
    case = CASES[name]
    with warnings.catch_warnings():
        # Studies this small may warn about overlap or precision, but not about their input.
        warnings.simplefilter("ignore", sf.FusionWarning)
        with pytest.raises(sf.FusionError) as caught:
            case.mistake()
        advice = re.search(case.advice, str(caught.value))
        assert advice, str(caught.value)

        warnings.simplefilter("error", sf.InputWarning)
        result = case.remedy(*advice.groups())
    assert result is not None
    if isinstance(result, sf.FusionResults | sf.PooledResults):
        assert np.isfinite(result.params).all()
        assert (result.bse > 0).all()
