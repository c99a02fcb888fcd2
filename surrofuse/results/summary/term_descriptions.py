"""How a model's terms bend or combine its variables, in a reader's words."""

import re
from collections.abc import Iterator

from surrofuse.design.wording import Wording
from surrofuse.errors import in_words
from surrofuse.formulas.matrix import Matrix

FORMS = {
    r"\b(bs|cr|cc|te|ns)\(": "a spline in {}",
    r"[<>]|[=!]=|cut\(": "categories of {}",
    r"\*\*|\^|poly\(": "powers of {}",
    r"\blog\w*\(": "the logarithm of {}",
    r"\bsqrt\(": "the square root of {}",
    r"\b(?!(C|Q|factor|Treatment|center|scale|standardize)\()\w+\(": "a transformation of {}",
}
"""The first pattern that a factor matches describes it."""
_LEVELS_AND_TEXT = re.compile(r"""(?<=[\w)])\[.*?\](?=:|$)|"[^"]*"|'[^']*'|`[^`]*`""")


def forms_in(matrix: Matrix, treatment: str, wording: Wording) -> Iterator[str]:
    """Each way in which the columns are more than the variables themselves."""
    found: dict[str, dict[str, None]] = {}
    for j in matrix.order:
        code = _LEVELS_AND_TEXT.sub("", matrix.names[j])
        labels = [wording.of(name) for name in sorted(matrix.uses[j]) if name != treatment]
        if not labels or matrix.names[j] in matrix.uses[j]:
            continue
        if len(matrix.uses[j]) > 1 and ":" in code:
            others = ["the treatment"] if treatment in matrix.uses[j] else []
            found[f"an interaction between {in_words([*labels, *others])}"] = {}
        elif form := next((f for pattern, f in FORMS.items() if re.search(pattern, code)), None):
            form = form if len(labels) == 1 else "a function of {}"
            found.setdefault(form, {}).update(dict.fromkeys(labels))
    for form, names in found.items():
        yield form.format(in_words(list(names))) if names else form
