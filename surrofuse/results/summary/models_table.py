"""Show long formulas in a few lines, by naming the runs of terms that they share."""

import re
import string
from collections import defaultdict
from collections.abc import Mapping

from surrofuse.formulas.parse import QUOTED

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
