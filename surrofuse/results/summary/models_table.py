"""Build the table of a fit's nuisance models: their formulas, and the rows they were fitted on."""

import re
from collections.abc import Iterator, Mapping

from surrofuse.display.tables import Table
from surrofuse.errors import format_count
from surrofuse.results.summary.long_formulas import abbreviate_formulas
from surrofuse.results.summary.record import FitRecord, ModelRecord
from surrofuse.sources import BOTH, OBS, TRIAL, TRIAL_WITH_OUTCOME

STUDY_NAMES = {TRIAL: "trial", OBS: "observational study"}
"""The name of each study in a sentence."""

_COX_MODEL_SUBJECTS = {
    "event": "the event",
    "competing": "competing events",
    "censoring": "censoring",
}


def models_table(record: FitRecord, for_report: bool = False) -> tuple[Table, list[str]]:
    """Return the table of nuisance models, and the notes that spell out its abbreviations."""
    full_formulas = {name: model.formula for name, model in record.models.items()}
    formulas, notes = abbreviate_formulas(full_formulas)
    if for_report:
        return _table_for_report(record, formulas), notes
    return _table_for_summary(record, formulas), notes


def _table_for_summary(record: FitRecord, formulas: Mapping[str, str]) -> Table:
    """List every model under its name in the code, with its whole formula."""
    rows = _known_propensity_rows(record)
    for name, model in record.models.items():
        formula = _annotate_formula(record, model, formulas[name])
        fitted_on = _describe_fitting_rows(record, model, obs_name="obs.")
        rows.append([name, formula, fitted_on, _format_row_counts(model)])
    return Table(["Model", "Formula", "Fitted on", "Rows"], rows, "lwlr")


def _table_for_report(record: FitRecord, formulas: Mapping[str, str]) -> Table:
    """List the models that affect the estimate, for a reader who does not know the package."""
    rows = _known_propensity_rows(record)
    for name, model in record.models.items():
        if record.is_unused(model):
            continue
        formula = _annotate_formula(record, model, formulas[name])
        if name != "outcome":
            # Only the outcome formula is sure to have one of the user's columns on its left.
            formula = formula.split("~", 1)[1].strip()
        formula = re.sub(r"^1(?= \(|$)", "intercept only", formula)
        fitted_on = _describe_fitting_rows(record, model, obs_name="observational")
        rows.append([name.replace("_", " "), formula, fitted_on, _format_row_counts(model)])
    return Table(
        ["Model", "Formula", "Fitted on", f"{record.row_noun.capitalize()}s"], rows, "lwlr"
    )


def _known_propensity_rows(record: FitRecord) -> list[list[str]]:
    """Return the table's row for a known propensity score, or no row if the score is estimated."""
    known = record.problem.options.known_propensity
    if known is None:
        return []
    column_or_value = known if isinstance(known, str) else f"{known:.4g}"
    return [["propensity", f"known: {column_or_value}", "", ""]]


def _annotate_formula(record: FitRecord, model: ModelRecord, formula: str) -> str:
    """Add to a formula how the model was fitted, if it is not a plain GLM."""
    if model.is_cox:
        formula = _annotate_cox_formula(record, model, formula)
    if model.learner:
        formula += f" by {model.learner}"
    if model.has_treatment_interactions:
        formula += ", with treatment interactions"
    return formula


def _annotate_cox_formula(record: FitRecord, model: ModelRecord, formula: str) -> str:
    """Mark a formula as that of a Cox model, and show where too few events left it no terms."""
    # An arm's model also has no terms if the arm has no events at all.
    null_model_arms = [
        arm
        for arm, n_events in model.events.items()
        if not n_events or arm in model.arms_without_terms
    ]
    if len(null_model_arms) == len(model.events):
        return "~ 1 (Cox)"
    if len(null_model_arms) == 1:
        arm_name = record.estimand.arm_in_sentence(null_model_arms[0] or 0)
        return f"{formula} (Cox; no terms in {arm_name})"
    return f"{formula} (Cox)"


def _describe_fitting_rows(record: FitRecord, model: ModelRecord, obs_name: str) -> str:
    """Name the study that a model was fitted on, and say whether each arm has its own fit."""
    source_names = {TRIAL: "trial", OBS: obs_name, BOTH: "both"}
    source = source_names.get(model.source, "trial outcomes")
    is_fitted_by_arm = len(model.row_counts) == 2
    if not is_fitted_by_arm:
        return source
    if model.source in (OBS, BOTH) and not record.problem.options.direct_effect:
        # The observational treatment is ignored, so both fits use the same observational rows.
        return f"{source}, for each arm"
    return f"{source}, by arm"


def _format_row_counts(model: ModelRecord) -> str:
    """Format the number of fitting rows, as "treated/control" if the arms are fitted separately."""
    return "/".join(f"{n:,}" for n in model.row_counts)


def cox_without_terms_notes(record: FitRecord) -> Iterator[str]:
    """Yield a note for each Cox model that had too few events to be fitted with its terms."""
    which_data = ", in the first imputed data set," if record.n_fits > 1 else ""
    for model in record.models.values():
        if record.is_unused(model):
            continue
        for arm in model.arms_without_terms:
            subject = _COX_MODEL_SUBJECTS[model.name.removeprefix("trial_")]
            study = STUDY_NAMES[TRIAL if model.source == TRIAL_WITH_OUTCOME else OBS]
            group = f"the {study}"
            if arm is not None:
                group = f"{record.estimand.arm_in_sentence(arm)} of {group}"
            yield (
                f"The Cox model for {subject} in {group} had only "
                f"{format_count(model.events[arm], 'event')}, so{which_data} it was fitted "
                "without its terms."
            )
