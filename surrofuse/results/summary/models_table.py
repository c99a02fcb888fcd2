"""Show long formulas in a few lines, by naming the runs of terms that they share."""

import re
import string
from collections import defaultdict
from collections.abc import Iterator, Mapping

from surrofuse.display.tables import Table
from surrofuse.errors import count
from surrofuse.formulas.parse import QUOTED
from surrofuse.results.summary.record import Model, Record
from surrofuse.sources import BOTH, FOLLOWED, OBS, TRIAL


def models_table(record: Record, for_report: bool = False) -> tuple[Table, list[str]]:
    """Return the table of nuisance models, and the notes that spell out its abbreviations."""
    formulas, notes = abbreviated({name: model.formula for name, model in record.models.items()})
    if for_report:
        return _table_for_report(record, formulas), notes
    return _table_for_summary(record, formulas), notes


def _table_for_summary(record: Record, formulas: Mapping[str, str]) -> Table:
    """List every model under its name in the code, with its whole formula."""
    rows = _known_propensity_rows(record)
    for name, model in record.models.items():
        formula = _annotate_formula(record, model, formulas[name])
        fitted_on = _describe_fitting_rows(record, model, obs_name="obs.")
        rows.append([name, formula, fitted_on, _format_row_counts(model)])
    return Table(["Model", "Formula", "Fitted on", "Rows"], rows, "lwlr")


def _table_for_report(record: Record, formulas: Mapping[str, str]) -> Table:
    """List the models that affect the estimate, for a reader who does not know the package."""
    rows = _known_propensity_rows(record)
    for name, model in record.models.items():
        if record.is_idle(model):
            continue
        formula = _annotate_formula(record, model, formulas[name])
        if name != "outcome":
            # Only the outcome formula is sure to have one of the user's columns on its left.
            formula = formula.split("~", 1)[1].strip()
        formula = re.sub(r"^1(?= \(|$)", "intercept only", formula)
        fitted_on = _describe_fitting_rows(record, model, obs_name="observational")
        rows.append([name.replace("_", " "), formula, fitted_on, _format_row_counts(model)])
    return Table(["Model", "Formula", "Fitted on", f"{record.unit.capitalize()}s"], rows, "lwlr")


def _known_propensity_rows(record: Record) -> list[list[str]]:
    """Return the table's row for a known propensity score, or no row if the score is estimated."""
    known = record.problem.options.known_propensity
    if known is None:
        return []
    column_or_value = known if isinstance(known, str) else f"{known:.4g}"
    return [["propensity", f"known: {column_or_value}", "", ""]]


def _annotate_formula(record: Record, model: Model, formula: str) -> str:
    """Add to a formula how the model was fitted, if it is not a plain GLM."""
    if model.is_cox:
        formula = _annotate_cox_formula(record, model, formula)
    if model.learner:
        formula += f" by {model.learner}"
    if model.interactions:
        formula += ", with treatment interactions"
    return formula


def _annotate_cox_formula(record: Record, model: Model, formula: str) -> str:
    """Mark a formula as that of a Cox model, and show where too few events left it no terms."""
    arms_without_terms = [
        arm for arm, n_events in model.events.items() if not n_events or arm in model.without_terms
    ]
    if len(arms_without_terms) == len(model.events):
        return "~ 1 (Cox)"
    if len(arms_without_terms) == 1:
        arm_name = record.estimand.arm(arms_without_terms[0] or 0)
        return f"{formula} (Cox; no terms in the arm '{arm_name}')"
    return f"{formula} (Cox)"


def _describe_fitting_rows(record: Record, model: Model, obs_name: str) -> str:
    """Name the study that a model was fitted on, and say whether each arm has its own fit."""
    source_names = {TRIAL: "trial", OBS: obs_name, BOTH: "both"}
    source = source_names.get(model.source, "trial outcomes")
    if len(model.rows) != 2:
        return source
    if model.source in (OBS, BOTH) and not record.problem.options.direct_effect:
        # The observational treatment is ignored, so both fits use the same observational rows.
        return f"{source}, for each arm"
    return f"{source}, by arm"


def _format_row_counts(model: Model) -> str:
    return "/".join(f"{n:,}" for n in model.rows)


STUDIES = {TRIAL: "trial", OBS: "observational study"}


COX_MODELS = {"event": "the event", "competing": "competing events", "censoring": "censoring"}


def terms_left_out(record: Record) -> Iterator[str]:
    """Each Cox model that had too few events for its terms."""
    for model in record.models.values():
        for arm in () if record.is_idle(model) else model.without_terms:
            where = "" if arm is None else f"the arm '{record.estimand.arm(arm)}' of "
            study = STUDIES[TRIAL if model.source == FOLLOWED else OBS]
            first = ", in the first imputed data set," if record.n_fits > 1 else ""
            yield (
                f"The Cox model for {COX_MODELS[model.name.removeprefix('trial_')]} in {where}the "
                f"{study} had only {count(model.events[arm], 'event')}, so{first} it was fitted "
                "without its terms."
            )


LONG, FEWEST_IN_A_GROUP, MOST_LISTED = 100, 5, 60
"""Characters in a formula; terms that make a group; terms that a note spells out."""


def abbreviated(formulas: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """The formulas with labels such as [A] in them, and a note that spells out each label."""
    if all(len(text) <= LONG for text in formulas.values()):
        return dict(formulas), []
    terms = {name: _summands(text.split("~", 1)[1]) for name, text in formulas.items()}
    groups = defaultdict(list)
    for term in dict.fromkeys(term for own in terms.values() for term in own):
        if not re.search(r"-(?![^(]*\))", term):  # a subtraction must stay where it is
            groups[frozenset(name for name, own in terms.items() if term in own)].append(term)
    large = [group for group in groups.values() if len(group) >= FEWEST_IN_A_GROUP]
    label: dict[str, str] = {}
    notes = []
    for letter, group in zip(string.ascii_uppercase, large, strict=False):
        label |= dict.fromkeys(group, f"[{letter}]")
        more = f" + {len(group) - MOST_LISTED:,} more" if len(group) > MOST_LISTED else ""
        notes.append(f"[{letter}] is {len(group)} terms: {' + '.join(group[:MOST_LISTED])}{more}.")
    short = {
        name: f"{formulas[name].split('~')[0].strip()} ~ ".lstrip()
        + " + ".join(dict.fromkeys(label.get(term, term) for term in own))
        for name, own in terms.items()
    }
    return short, notes


def _summands(text: str) -> list[str]:
    """Split at the plus signs that are outside any brackets or quotes."""
    parts, depth = [""], 0
    for token in re.findall(QUOTED + "|.", text, flags=re.DOTALL):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if token == "+" and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]
