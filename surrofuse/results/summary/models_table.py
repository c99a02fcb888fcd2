"""Show long formulas in a few lines, by naming the runs of terms that they share."""

import re
import string
from collections import defaultdict
from collections.abc import Iterator, Mapping

from surrofuse.display.tables import Table
from surrofuse.errors import count
from surrofuse.formulas.parse import QUOTED
from surrofuse.results.summary.record import Record
from surrofuse.sources import BOTH, FOLLOWED, OBS, TRIAL


def models_table(record: Record, for_report: bool = False) -> tuple[Table, list[str]]:
    """Each model's formula and rows, and the notes that spell out what long formulas share."""
    known, rows = record.problem.options.known_propensity, []
    if known is not None:
        rows.append(
            ["propensity", f"known: {known if isinstance(known, str) else f'{known:.4g}'}", "", ""]
        )
    formulas, notes = abbreviated({name: model.formula for name, model in record.models.items()})
    sources = {TRIAL: "trial", OBS: "observational" if for_report else "obs.", BOTH: "both"}
    for name, model in record.models.items():
        if for_report and record.is_idle(model):
            continue
        formula, source = formulas[name], sources.get(model.source, "trial outcomes")
        if model.is_cox:
            plain = [arm for arm, n in model.events.items() if not n or arm in model.without_terms]
            formula = "~ 1" if len(plain) == len(model.events) else formula
            formula += (
                " (Cox)"
                if len(plain) != 1 or len(model.events) == 1
                else (f" (Cox; no terms in the arm '{record.estimand.arm(plain[0] or 0)}')")
            )
        formula += f" by {model.learner}" if model.learner else ""
        if model.interactions:
            formula += ", with treatment interactions"
        if len(model.rows) == 2:
            shared = model.source in (OBS, BOTH) and not record.problem.options.direct_effect
            source += ", for each arm" if shared else ", by arm"
        if for_report:  # only the outcome's left-hand side is a column of the user's
            formula = formula if name == "outcome" else formula.split("~", 1)[1].strip()
            formula = re.sub(r"^1(?= \(|$)", "intercept only", formula)
        label = name.replace("_", " ") if for_report else name
        rows.append([label, formula, source, "/".join(f"{n:,}" for n in model.rows)])
    counted = f"{record.unit.capitalize()}s" if for_report else "Rows"
    return Table(["Model", "Formula", "Fitted on", counted], rows, "lwlr"), notes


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
