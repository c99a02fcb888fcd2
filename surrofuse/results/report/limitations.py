"""State a fit's warnings as limitations, in words for the reader of a journal.

A warning's own message is written for the analyst. It names keywords and gives advice, so a report
puts it in an appendix. The main text has one sentence for each `kind` of warning instead. That
sentence says what was found and what follows for the estimate, and names the columns, models or
arms that the warnings are `about`. A kind that has no sentence here gets that of its category.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from surrofuse.errors import (
    AssumptionWarning,
    ConvergenceWarning,
    Doubt,
    InferenceWarning,
    InputWarning,
    OutcomeWarning,
    OverlapWarning,
    SeparationWarning,
    join_words,
)
from surrofuse.inference.analysis import Analysis
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.notes import MIN_NORMALIZATION_GAIN
from surrofuse.sources import OBS

CONCERNS: dict[type[Warning], str] = {
    AssumptionWarning: "the trial's own outcomes contradict the observational study's predictions",
    OverlapWarning: "the estimate may rest on extrapolation or on few observations",
    SeparationWarning: "a model had complete or quasi-complete separation",
    ConvergenceWarning: "a computation did not converge",
    InputWarning: "a feature of the data may have biased the analysis",
    OutcomeWarning: "the outcome may not suit its model",
    InferenceWarning: "the standard errors may be unreliable",
}
"""A clause that sums up each category of warning."""

NameSubject = Callable[[Any, Estimand], str]
"""A function that turns a warning's `about` into words, such as "the placebo arm"."""


def _column(about: Any, estimand: Estimand) -> str:
    return estimand.wording.label_in_sentence(about)


def _first_column(about: Any, estimand: Estimand) -> str:
    """Name the column in a pair that starts with one."""
    return _column(about[0], estimand)


def _model(about: Any, estimand: Estimand) -> str:
    return "the " + about.replace("_", " ")


def _arm(about: Any, estimand: Estimand) -> str:
    return "both arms" if about is None else estimand.arm_in_sentence(about)


def _study(about: Any, estimand: Estimand) -> str:
    return "the observational study" if about == OBS else "the trial"


def _study_or_arm(about: Any, estimand: Estimand) -> str:
    """Name a source, or a pair of a source and an arm."""
    source, arm = about if isinstance(about, tuple) else (about, None)
    if arm is None:
        return _study(source, estimand)
    return f"{_arm(arm, estimand)} of {_study(source, estimand)}"


def _weighted_arm(about: Any, estimand: Estimand) -> str:
    """Name the arm in a pair of an arm and a source."""
    return _arm(about[0], estimand)


class Limitation(NamedTuple):
    """The parts of one sentence: "<finding> (<subjects>), so <consequence>."."""

    finding: str
    consequence: str
    name_subject: NameSubject | None = None


_BIAS = "the estimate may be biased"
_EXTRAPOLATION = "the estimate relies on extrapolation by the outcome model"
_NARROW = "the confidence intervals may be too narrow"
_UNRELIABLE_SE = "the standard errors may be unreliable"
_MISREAD_EVENTS = "some events may have been misclassified"
_MISSPECIFIED = "that model may not have the intended form"

LIMITATIONS = {
    # The assumptions.
    "gap": Limitation(
        "The outcomes observed in the trial differed significantly from those that the "
        "observational study predicts",
        "the main assumption or the outcome model appears to be wrong, and the estimate is "
        "likely to be biased",
    ),
    "selective follow-up": Limitation(
        "The trial participants with a known outcome were few and differed from the others",
        "part of any bias in the observational study may remain in the estimate",
    ),
    "dropout before the landmark": Limitation(
        "Censoring in the trial before the landmark depended on the covariates", _BIAS
    ),
    "selective dropout": Limitation(
        "Censoring and the event both depended on variables that the trial's censoring model "
        "omitted",
        _BIAS,
        _arm,
    ),
    # Overlap.
    "heavy weights": Limitation(
        "A small number of observations carried much of the weight",
        "the estimate depends heavily on those observations and on the outcome model",
        _weighted_arm,
    ),
    "imbalance": Limitation("Large imbalances remained after weighting", _EXTRAPOLATION),
    "far rows": Limitation(
        "Some observations lay far outside the range of the data to which a model was fitted",
        "the estimate relies on extrapolation",
        _model,
    ),
    "rare level": Limitation(
        "A rare category or combination of values was absent from the data to which a model was "
        "fitted",
        "its effect could not be estimated there and was approximated",
        _model,
    ),
    "unseen level": Limitation(
        "Some trial participants had a category or a combination of values with no counterpart in "
        "the data to which the outcome model was fitted",
        "their predictions are extrapolations whose uncertainty the intervals do not include",
    ),
    "unstable estimate": Limitation(
        "The estimate was unstable, probably because of a few influential observations or too many "
        "terms in the models",
        "it is not reliable",
    ),
    # Follow-up and events.
    "few at the landmark": Limitation(
        "Few trial participants were still at risk at the landmark",
        "the later risk is poorly determined",
        _arm,
    ),
    "few at the horizon": Limitation(
        "Few participants were still at risk at the time of the estimate",
        "the end of the curve is poorly determined",
        _study_or_arm,
    ),
    "not followed": Limitation(
        "Follow-up in one arm ended before the time of the estimate", "no estimate was possible"
    ),
    "floored": Limitation(
        "Some participants had so low a probability of remaining uncensored that their weights "
        "were truncated",
        "the estimate relies on the models for the event",
    ),
    "no events": Limitation(
        "Either none or all of the observed outcomes in an arm were events",
        "the estimate for that arm rests on the model alone and its interval may be far too narrow",
        _arm,
    ),
    # The models.
    "separation": Limitation(
        "A model had complete or quasi-complete separation",
        "its coefficients have no finite estimate and the result may be unreliable",
        _model,
    ),
    "no convergence": Limitation(
        "A model did not converge", "the estimate is not reliable", _model
    ),
    "impossible mean": Limitation(
        "The outcome model predicted values outside the possible range for some trial participants",
        _BIAS,
    ),
    "bounded mean": Limitation(
        "Covariate adjustment took an arm's estimate outside the possible range",
        "that estimate was set to the nearest possible value, with its standard error unchanged",
    ),
    "two values": Limitation(
        "The outcome had only two values but was modelled as continuous",
        "the arms' means are not risks",
    ),
    "stray codes": Limitation(
        "The outcome was binary apart from a few values that may be codes for missing data, and "
        "was modelled as continuous",
        _BIAS,
    ),
    "transformed ratio": Limitation(
        "The outcome was transformed", "a ratio of its means may depend on the unit of measurement"
    ),
    "frozen learner": Limitation(
        "A machine-learning model had been trained beforehand and was not cross-fitted",
        "the intervals are too narrow if its training data included these participants",
    ),
    "poor learner": Limitation(
        "A machine-learning model predicted less well than a simpler model",
        "the estimate is not reliable",
        _model,
    ),
    "constant term": Limitation("A term in a model was constant", "it adjusted for nothing"),
    "idle subtraction": Limitation(
        "A model's formula removed a term that the model did not have", _MISSPECIFIED
    ),
    "bar": Limitation(
        "A term that resembles a random effect was fitted as a fixed indicator", _MISSPECIFIED
    ),
    # The standard errors.
    "clusters ignored": Limitation("The standard errors do not allow for clustering", _NARROW),
    "few clusters": Limitation("There were few clusters", _UNRELIABLE_SE, _study_or_arm),
    "small arm": Limitation("An arm was small", _NARROW, _study_or_arm),
    "few followed": Limitation("Few trial participants had a known outcome", _UNRELIABLE_SE, _arm),
    "model variance": Limitation(
        "The outcome's variance differed from that assumed by its model", _UNRELIABLE_SE
    ),
    "failed resamples": Limitation(
        "Some bootstrap resamples gave no estimate and were excluded", _UNRELIABLE_SE
    ),
    "separated resamples": Limitation(
        "A model had separation in many bootstrap resamples", _UNRELIABLE_SE
    ),
    "extreme resamples": Limitation(
        "A few bootstrap resamples gave extreme estimates", _UNRELIABLE_SE
    ),
    "repeated rows": Limitation(
        "Some records appeared to be duplicates but were analysed as independent", _NARROW, _study
    ),
    # The coding of the data.
    "unlikely propensity": Limitation(
        "The share of the trial that was treated differed from the stated probability of "
        "treatment by more than chance would explain",
        _BIAS,
    ),
    "other units": Limitation(
        "The spread of a variable differed greatly between the studies",
        "it may not have been measured on the same scale in both",
        _column,
    ),
    "outlier": Limitation(
        "A variable had an extreme value in the observational study",
        "that value may have had undue influence on the outcome model",
        _column,
    ),
    "event rates": Limitation(
        "The event rates of the two studies differed greatly",
        "times or events may not have been recorded in the same way in both",
    ),
    "status coding": Limitation("The coding of the event status was ambiguous", _MISREAD_EVENTS),
    "status labels": Limitation(
        "The two studies used different labels for the event status", _MISREAD_EVENTS
    ),
    "absent level": Limitation(
        "The analysis referred to a category that did not occur in the data",
        "a variable may have been misclassified",
    ),
    "other spelling": Limitation(
        "A category was spelled in more than one way",
        "some participants may have been misclassified",
        _first_column,
    ),
    "partly labelled": Limitation(
        "A variable that mixed numbers with labels was analysed as categorical",
        "the order of its values was ignored",
        _column,
    ),
    # Missing values.
    "missing-value marker": Limitation(
        "Values that may be codes for missing data were analysed as observed values", _BIAS, _column
    ),
    "unknown outcome": Limitation(
        "Outcomes that were recorded as unknown were analysed as observed outcomes", _BIAS
    ),
    "outcomes missing by auxiliary": Limitation(
        "A variable that was not in the outcome model predicted both the outcome and whether it "
        "was missing",
        _BIAS,
        _column,
    ),
    "yes or missing": Limitation(
        "A variable had only one recorded value and was otherwise missing",
        "some values that were treated as missing may mean that the condition was absent",
        _column,
    ),
    "dropped by status": Limitation(
        "Those excluded for a missing follow-up time or status appeared to differ from those "
        "analysed in how often they were censored",
        _BIAS,
        _study,
    ),
    "early deaths": Limitation(
        "A surrogate was missing for participants whose follow-up ended before it was measured",
        "the estimate may be subject to immortal time bias",
    ),
    "population shifted": Limitation(
        "The observational participants who were excluded for missing values differed from the "
        "others",
        "the estimate applies only to people like those who were analysed",
    ),
    "mostly missing": Limitation(
        "A variable was missing for most of an arm or a study",
        "the estimate depends heavily on the imputation model",
        _first_column,
    ),
    "blank by design": Limitation(
        "A variable was missing for everyone in one category of another variable",
        "its values there were imputed from participants who may not be comparable",
        _first_column,
    ),
    "implausible imputations": Limitation(
        "Some imputed values lay far outside the range of the observed values",
        "those values may have had undue influence on the estimate",
        _first_column,
    ),
    "not imputed with": Limitation(
        "The imputation model omitted a term of the analysis",
        "the association of that term with the outcome may be underestimated",
    ),
    "chains": Limitation(
        "The imputation algorithm had not converged",
        "the estimate may depend on its starting values",
        _study,
    ),
    "identical imputations": Limitation(
        "All the imputed data sets gave the same estimate",
        "the standard errors do not reflect the uncertainty of the imputed values",
    ),
}
"""The sentence for each kind of warning."""


def summarise_concerns(doubts: Iterable[Doubt]) -> str:
    """Sum up some warnings in a list of clauses, with one clause for each category."""
    return join_words(list(dict.fromkeys(_concern(doubt) for doubt in doubts)))


def state_limitations(doubts: Iterable[Doubt], estimand: Estimand | None) -> Iterator[str]:
    """Yield one sentence for each kind of warning.

    `estimand` has the names of the fit's arms and columns. If it is None, the sentences do not name
    what the warnings are about.
    """
    doubts_by_kind = defaultdict(list)
    unlisted_concerns = []
    for doubt in doubts:
        if doubt.kind in LIMITATIONS:
            doubts_by_kind[doubt.kind].append(doubt)
        else:
            unlisted_concerns.append(_concern(doubt))

    for kind, alike in doubts_by_kind.items():
        finding, consequence, name_subject = LIMITATIONS[kind]
        if name_subject is not None and estimand is not None:
            subjects = dict.fromkeys(name_subject(doubt.about, estimand) for doubt in alike)
            finding += f" ({join_words(list(subjects))})"
        if not any(doubt.in_every_imputation for doubt in alike):
            finding += " in some of the imputed data sets"
        yield f"{finding}, so {consequence}."
    for concern in dict.fromkeys(unlisted_concerns):
        yield f"A diagnostic check indicated that {concern}."


def describe_normalization(analysis: Analysis) -> Iterator[str]:
    """Yield a limitation if normalized weights would give a much smaller standard error."""
    normalized_se = analysis.normalized_se
    if normalized_se and analysis.estimate.se > MIN_NORMALIZATION_GAIN * normalized_se:
        yield (
            "The weights were not normalized and the mean outcome was far from zero, so a chance "
            "difference in the sizes of the arms can move the estimate considerably."
        )


def _concern(doubt: Doubt) -> str:
    return CONCERNS.get(doubt.category, "the estimate may be unreliable")
