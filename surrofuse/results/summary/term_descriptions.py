"""Describe a model's non-linear terms and interactions in words, such as "a spline in age"."""

import re
from collections.abc import Iterator

from surrofuse.design.wording import Wording
from surrofuse.errors import join_words
from surrofuse.formulas.matrix import DesignMatrix

_VARIABLE = r"(\w*|Q\(\))"
"""This matches a variable's name, or what remains of a quoted name after its text is removed."""

_PHRASE_BY_PATTERN = {
    r"\b(bs|cr|cc|te|ns)\(": "a spline in {}",
    r"[<>]|[=!]=|cut\(": "categories of {}",
    rf"^(\w+\.)?log(2|10)?\({_VARIABLE}\)$": "the logarithm of {}",
    rf"^(\w+\.)?sqrt\({_VARIABLE}\)$": "the square root of {}",
    # Terms such as log1p(x) and sqrt(x + 1) are not the logarithm or square root of x itself.
    r"\blog(2|10|1p)?\(": "a logarithmic transformation of {}",
    r"\bsqrt\(": "a square-root transformation of {}",
    r"(\*\*|\^)[\s(-]*[\d.]|poly\(": "powers of {}",
    r"\b(fillna|nan_to_num|isna|isnull|notna|notnull|isnan)\(": "a term for missing values of {}",
    # This matches a call of any function, except those that only recode or rescale a variable.
    r"\b(?!(C|Q|factor|Treatment|center|scale|standardize)\()\w+\(": "a transformation of {}",
}
"""The first pattern that a term matches gives its phrase."""

_LEVELS_AND_QUOTED_TEXT = re.compile(r"""(?<=[\w)])\[.*?\](?=:|$)|"[^"]*"|'[^']*'|`[^`]*`""")
"""A level such as [T.>65], or quoted text, may look like an operator, so it is removed first."""


def describe_terms(matrix: DesignMatrix, treatment: str, wording: Wording) -> Iterator[str]:
    """Yield a phrase for each interaction, and for each kind of transformation, in a design matrix.

    Variables that are transformed alike share a phrase, as in "the logarithm of age and dose".
    """
    # An interaction's phrase is already complete, so it has no labels to fill in.
    labels_by_phrase: dict[str, list[str]] = {}
    for j in matrix.formula_order:
        column_name = matrix.names[j]
        variables = matrix.data_columns[j]
        labels = [
            wording.label_in_sentence(name) for name in sorted(variables) if name != treatment
        ]
        is_plain_variable = column_name in variables
        if not labels or is_plain_variable:
            continue

        code = _LEVELS_AND_QUOTED_TEXT.sub("", column_name)
        if len(variables) > 1 and ":" in code:
            if treatment in variables:
                labels.append("the treatment")
            labels_by_phrase[f"an interaction between {join_words(labels)}"] = []
            continue
        phrase = _choose_phrase(code, len(labels))
        if phrase is not None:
            labels_by_phrase.setdefault(phrase, []).extend(labels)

    for phrase, labels in labels_by_phrase.items():
        distinct_labels = list(dict.fromkeys(labels))
        yield phrase.format(join_words(distinct_labels)) if distinct_labels else phrase


def _choose_phrase(code: str, n_variables: int) -> str | None:
    """Return the phrase for a term's transformation, or None if it has none worth describing."""
    for pattern, phrase in _PHRASE_BY_PATTERN.items():
        if re.search(pattern, code):
            return phrase if n_variables == 1 else "a function of {}"
    return None
