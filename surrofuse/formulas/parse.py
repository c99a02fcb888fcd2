"""Expand the text of a formula into terms, with patsy's term algebra.

A term is a product of factors, and a factor is one Python expression, such as `x` or `log(x)`. For
example, "a*b" expands to the terms `a`, `b` and `a:b`. Text that would silently mean something
other than the user intended raises an error.

This is the only module that reads patsy's parse tree, which is not part of its public interface.
The tree shows two things that the expanded terms cannot: how many terms there will be, and which
operators have no effect. A node's `type` is an operator or "PYTHON_EXPR" for a factor, `args` holds
an operator's operands, and `token.extra` holds a factor's code. `tests/formulas/test_parse.py`
checks that patsy still works in this way.
"""

import ast
import functools
import math
import re
import sys
import unicodedata
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import patsy
from patsy.parse_formula import parse_formula

from surrofuse.errors import FusionError
from surrofuse.formulas.limits import MAX_COLUMNS, check_size

QUOTED_TEXT_PATTERN = r"""'[^']*'|"[^"]*\""""
"""A pattern for text between single or double quotes."""

_CALL_ARGUMENTS = r"\w\((?:[^()]|\([^()]*\))*\)"
"""A pattern for the brackets of a function call, which may contain one more level of brackets."""

_BROKEN_NUMBER = r"[^\W\d]\w*\.\d|^\d+[^\W\deE]"
"""A pattern for names such as `visit.1` and `6mwt`, part of which Python reads as a number."""


class ParsedFormula(NamedTuple):
    """The terms on each side of a formula. Each term is a list of the code of its factors."""

    left: list[list[str]]
    right: list[list[str]]
    idle_subtractions: list[str]
    """The factors that are subtracted from terms that do not contain them, as in "a - b"."""


class SurvivalCall(NamedTuple):
    """The arguments of Surv(time, status, censored=...). The time and the status are code."""

    time: str
    status: str
    censored_labels: tuple[Any, ...]


@functools.lru_cache(maxsize=256)
def parse(text: str) -> ParsedFormula:
    """Expand a formula into terms.

    The error messages call the formula "It", because the caller adds a sentence that names it.
    """
    n_plus_signs = text.count("+")
    # This rough check bounds the recursion limit below. The terms are counted after parsing.
    check_size("It", n_plus_signs // 2)
    text = _compose_accents(text)
    _check_no_r_syntax(text)

    recursion_limit = sys.getrecursionlimit()
    try:
        # patsy recurses into each sum, so a long formula needs a higher limit.
        sys.setrecursionlimit(recursion_limit + 4 * n_plus_signs)
        return _expand_terms(text)
    except FusionError:
        raise
    except Exception as error:
        # patsy raises its own errors, but it also lets those of Python's tokenizer through.
        fix = 'Check its brackets and operators, and write a name with spaces as Q("my column").'
        if "^" in text:
            fix = "Write (a + b)**2 for R's (a + b)^2, and I(x**2) for a square."
        raise FusionError(
            f"It could not be parsed: {getattr(error, 'message', error)}. {fix}"
        ) from None
    finally:
        sys.setrecursionlimit(recursion_limit)


def _compose_accents(text: str) -> str:
    """Join each accent to its letter, except between quotes.

    An accent that is stored as a separate character cannot be parsed outside quotes.
    """

    def compose(match: re.Match[str]) -> str:
        """Normalise one stretch of the text, unless it is quoted."""
        if match[0].startswith(("'", '"')):
            return match[0]
        return unicodedata.normalize("NFC", match[0])

    return re.sub(QUOTED_TEXT_PATTERN + "|[^'\"]+", compose, text)


def _check_no_r_syntax(text: str) -> None:
    """Raise an error if a formula has R's backticks or its %in% operator."""
    unquoted = re.sub(QUOTED_TEXT_PATTERN, "", text)
    if "`" in unquoted:
        raise FusionError('Backticks are R syntax. Write Q("my column").')
    if re.search(r"%\s*in\s*%", unquoted):
        raise FusionError("%in% is R syntax. Write I(x.isin(['a', 'b'])), or a/b for nesting.")


def _expand_terms(text: str) -> ParsedFormula:
    """Check a formula's parse tree, and then let patsy expand the terms."""
    tree = parse_formula(text)
    _check_term_count(tree)
    has_left_side = len(tree.args) == 2
    if has_left_side and not _is_factor(tree.args[0]):
        left = text.split("~")[0].strip()
        raise FusionError(
            "It needs one outcome on its left-hand side. A formula's operators do not do "
            f"arithmetic. Put arithmetic inside I(...), as in I({left}) ~ ...."
        )
    description = patsy.ModelDesc.from_formula(text)
    return ParsedFormula(
        left=[_factor_codes(term) for term in description.lhs_termlist],
        right=[_factor_codes(term) for term in description.rhs_termlist],
        idle_subtractions=list(_find_idle_subtractions(tree.args[-1])),
    )


def _factor_codes(term: patsy.Term) -> list[str]:
    return [factor.code for factor in term.factors]


def _is_factor(node: Any) -> bool:
    return node.type == "PYTHON_EXPR"


def _check_term_count(node: Any) -> int:
    """Bound the number of terms under a node, and raise an error if the bound is too large.

    This runs before patsy expands the terms, which could exhaust the memory. The bound is returned.
    """
    if _is_factor(node):
        return 1
    counts = [_check_term_count(operand) for operand in node.args]
    if node.type == "**":
        n_terms = _count_power_terms(node, counts[0])
    elif node.type == "*":
        # a*b is a + b + a:b.
        n_terms = counts[0] * counts[1] + sum(counts)
    elif node.type == ":":
        n_terms = counts[0] * counts[1]
    elif node.type == "-":
        n_terms = counts[0]
    else:
        n_terms = sum(counts)
    check_size("It", n_terms)
    return n_terms


def _count_power_terms(node: Any, n_base_terms: int) -> int:
    """Count the terms of (a + b + ...)**k, which are the products of at most k base terms."""
    base, power = (operand.origin.relevant_code() for operand in node.args)
    if n_base_terms == 1:
        raise FusionError(
            f"In a formula, {base}**{power} means {base} crossed with itself, which is just "
            f"{base}. Write I({_as_arithmetic(node.args[0])}**{power}) for the power."
        )
    highest_order = min(int(power), n_base_terms, MAX_COLUMNS) if power.isdigit() else 1
    return sum(math.comb(n_base_terms, order) for order in range(1, highest_order + 1))


def _as_arithmetic(node: Any) -> str:
    """Write a part of a formula as Python code, in which the interaction a:b becomes (a * b)."""
    if not node.args:
        return node.origin.relevant_code()
    operator = "*" if node.type == ":" else node.type
    operands = [_as_arithmetic(operand) for operand in node.args]
    if len(operands) == 1:
        return f"({operator}{operands[0]})"
    return f"({operands[0]} {operator} {operands[1]})"


def _find_idle_subtractions(node: Any) -> Iterator[str]:
    """Yield the code of each factor that is subtracted from terms that do not contain it."""
    is_subtraction = node.type == "-" and len(node.args) == 2
    if is_subtraction and _is_factor(node.args[1]):
        left, right = node.args
        subtracted = right.token.extra
        if subtracted not in _collect_factor_codes(left):
            yield subtracted
    for operand in node.args:
        yield from _find_idle_subtractions(operand)


def _collect_factor_codes(node: Any) -> set[str]:
    """Return the code of every factor under a node of the parse tree."""
    if _is_factor(node):
        return {node.token.extra}
    return set().union(*map(_collect_factor_codes, node.args))


def has_survival_outcome(text: Any) -> bool:
    """Check whether a value is a formula whose left-hand side is Surv(...)."""
    return isinstance(text, str) and re.match(r"\s*Surv\s*\(", text) is not None


def parse_survival_call(code: str) -> SurvivalCall:
    """Split Surv(...) into its arguments, which may be given by position or named as in R."""
    try:
        call = ast.parse(code, mode="eval").body
    except SyntaxError:
        call = None
    if not isinstance(call, ast.Call):
        raise FusionError(f"{code} could not be parsed. Write Surv(time, status).")

    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    censoring_type = getattr(keywords.pop("type", None), "value", "right")
    censored_labels: tuple[Any, ...] = ()
    if "censored" in keywords:
        censored_labels = _parse_censored_labels(keywords.pop("censored"))

    has_second_time = len(call.args) + len(keywords) > 2 or "time2" in keywords
    # R's type="mstate" means right-censored times with competing events.
    if has_second_time or censoring_type not in ("right", "mstate"):
        raise FusionError(
            "Only right-censored times are supported, and not the start-stop or interval forms of "
            "Surv. Give one row for each patient, followed from time 0: Surv(time, status)."
        )
    named_arguments = [keywords[name] for name in ("time", "event", "status") if name in keywords]
    arguments = [*call.args, *named_arguments]
    if len(arguments) != 2:
        raise FusionError(
            "Surv needs a time and a status, where a status of 0 means censored. Write Surv(time, "
            "status)."
        )
    time, status = (str(ast.get_source_segment(code, argument)) for argument in arguments)
    return SurvivalCall(time, status, censored_labels)


def _parse_censored_labels(node: ast.expr) -> tuple[Any, ...]:
    """Return the labels in Surv's censored=, which must be a literal or a list of literals."""
    try:
        return tuple(ast.literal_eval(item) for item in list_items(node))
    except ValueError:
        raise FusionError(
            "The censored= argument of Surv takes a label or a list of labels, written directly in "
            'the formula, as in censored="alive".'
        ) from None


def list_items(node: ast.expr) -> list[ast.expr]:
    """Return the items of a list, tuple or set in Python code. Any other node is a single item."""
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return node.elts
    return [node]


def check_column_names_are_quoted(text: str, columns: Collection[Any]) -> None:
    """Raise an error if a formula has an unquoted column name, such as PD-L1, that needs Q(...)."""
    unquoted = re.sub(QUOTED_TEXT_PATTERN, "", text)
    outside_calls = re.sub(_CALL_ARGUMENTS, "", unquoted)
    for name in columns:
        if not isinstance(name, str) or name not in unquoted:
            continue
        if re.search(_BROKEN_NUMBER, name) and _contains_name(unquoted, name):
            raise FusionError(f'Python cannot read the name of column {name!r}. Write Q("{name}").')
        if _is_misread_as_operators(name, columns, unquoted, outside_calls):
            raise FusionError(
                f"The special characters in the name of column {name!r} would be read as "
                f'operators. Write Q("{name}").'
            )


def _is_misread_as_operators(
    name: str, columns: Collection[Any], unquoted: str, outside_calls: str
) -> bool:
    """Check whether a formula uses a column's name in which signs would be taken for operators.

    `unquoted` is the formula without its quoted text. `outside_calls` also lacks the arguments of
    its function calls.
    """
    pieces = re.split(r"\s*[-+*/:]+\s*", name)
    has_word = any(piece[:1].isalpha() for piece in pieces)
    if len(pieces) == 1 or not has_word or "(" in name:
        return False
    if not all(piece in columns or piece.isdigit() for piece in pieces):
        return _contains_name(unquoted, name)
    # Every piece is a column or a number, so the operators may be intended. I(a-b) is a reasonable
    # term, and so is a:b, even if a column has the same name.
    return ("-" in name or "/" in name) and _contains_name(outside_calls, name)


def _contains_name(text: str, name: str) -> bool:
    """Check whether a name occurs in the text, other than as part of a longer name."""
    return re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text) is not None
