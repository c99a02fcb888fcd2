"""Shorten long formulas for printing, by giving a label to each large group of terms.

A group is the terms that occur in exactly the same formulas. With many covariates, for example,
"y ~ x1 + ... + x40 + s" and "t ~ x1 + ... + x40" become "y ~ [A] + s" and "t ~ [A]", and a note
lists the terms of [A].
"""

import re
import string
from collections import defaultdict
from collections.abc import Mapping

from surrofuse.formulas.parse import QUOTED_TEXT_PATTERN

MAX_FORMULA_LENGTH = 100
"""The formulas are abbreviated only if one of them has more characters than this."""
MIN_TERMS_IN_GROUP = 5
MAX_TERMS_IN_NOTE = 60

_MINUS_OUTSIDE_PARENTHESES = re.compile(r"-(?![^(]*\))")


def abbreviate_formulas(formulas: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """Return each model's formula with labels such as [A], and a note that defines each label."""
    if all(len(formula) <= MAX_FORMULA_LENGTH for formula in formulas.values()):
        return dict(formulas), []
    terms_by_model = {
        name: _split_terms(formula.split("~", 1)[1]) for name, formula in formulas.items()
    }

    labels: dict[str, str] = {}
    notes = []
    groups = _find_large_groups(terms_by_model)
    for letter, group in zip(string.ascii_uppercase, groups, strict=False):
        labels |= dict.fromkeys(group, f"[{letter}]")
        listed = " + ".join(group[:MAX_TERMS_IN_NOTE])
        if len(group) > MAX_TERMS_IN_NOTE:
            listed += f" + {len(group) - MAX_TERMS_IN_NOTE:,} more"
        notes.append(f"[{letter}] stands for {len(group)} terms: {listed}.")

    abbreviated = {}
    for name, terms in terms_by_model.items():
        left_side = formulas[name].split("~")[0].strip()
        # A label is shown once, in the place of its group's first term.
        right_side = " + ".join(dict.fromkeys(labels.get(term, term) for term in terms))
        abbreviated[name] = f"{left_side} ~ {right_side}".lstrip()
    return abbreviated, notes


def _find_large_groups(terms_by_model: Mapping[str, list[str]]) -> list[list[str]]:
    """Group the terms by the models that have them, and return the groups that deserve a label."""
    all_terms = dict.fromkeys(term for terms in terms_by_model.values() for term in terms)
    groups = defaultdict(list)
    for term in all_terms:
        if _MINUS_OUTSIDE_PARENTHESES.search(term):
            # A subtraction acts on the terms before it, so it must stay where it is.
            continue
        models = frozenset(name for name, terms in terms_by_model.items() if term in terms)
        groups[models].append(term)
    return [group for group in groups.values() if len(group) >= MIN_TERMS_IN_GROUP]


def _split_terms(right_side: str) -> list[str]:
    """Split a formula's right-hand side at the plus signs that are outside brackets and quotes."""
    terms = [""]
    depth = 0
    # A token is a whole quoted text, or else a single character.
    for token in re.findall(QUOTED_TEXT_PATTERN + "|.", right_side, flags=re.DOTALL):
        if token in ("(", "["):
            depth += 1
        elif token in (")", "]"):
            depth -= 1
        if token == "+" and depth == 0:
            terms.append("")
        else:
            terms[-1] += token
    return [term.strip() for term in terms]
