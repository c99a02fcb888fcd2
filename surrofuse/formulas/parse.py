"""Expand a formula's text into terms. patsy supplies the term algebra.

This is the one module that reads patsy's parse tree, which is not part of its public interface.
The tree shows what the expanded terms no longer do: how many there will be, and which operators
came to nothing. `tests/formulas/test_parse.py` pins the little that is used of it.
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

QUOTED = r"""'[^']*'|"[^"]*\""""


class Parsed(NamedTuple):
    """Each side's terms, as lists of the factors' code."""

    left: list[list[str]]
    right: list[list[str]]
    idle: list[str]
    """What is subtracted from terms that do not have it."""


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Parsed:
    """Expand a formula, unless an operator would silently mean something else than was meant."""
    check_size("It", text.count("+") // 2)
    # Python cannot read an accent that is a character of its own, except between quotes.
    text = re.sub(QUOTED + "|[^'\"]+", _composed, text)
    unquoted = re.sub(QUOTED, "", text)
    if "`" in unquoted:
        raise FusionError('Backticks are R\'s spelling. Write Q("my column").')
    if re.search(r"%\s*in\s*%", unquoted):
        raise FusionError("%in% is R's spelling. Write I(x.isin(['a', 'b'])), or a/b for nesting.")
    depth = sys.getrecursionlimit()
    try:
        sys.setrecursionlimit(depth + 4 * text.count("+"))  # patsy recurses into each sum
        tree = parse_formula(text)
        _count_terms(tree)
        if len(tree.args) == 2 and tree.args[0].type != "PYTHON_EXPR":
            left = text.split("~")[0].strip()
            raise FusionError(
                "It needs one outcome on its left-hand side, where a formula's operators do no "
                f"arithmetic. Put arithmetic inside I(...), as in I({left}) ~ ...."
            )
        description = patsy.ModelDesc.from_formula(text)
        idle = list(_idle_subtractions(tree.args[-1]))
    except FusionError:
        raise
    except Exception as error:  # patsy lets the tokenizer's own errors through
        fix = 'Check its brackets and operators, and write a name with spaces as Q("my column").'
        if "^" in text:
            fix = "Write (a + b)**2 for R's (a + b)^2, and I(x**2) for a square."
        raise FusionError(f"It does not parse: {getattr(error, 'message', error)}. {fix}") from None
    finally:
        sys.setrecursionlimit(depth)
    sides = (description.lhs_termlist, description.rhs_termlist)
    left_codes, right_codes = ([[f.code for f in term.factors] for term in side] for side in sides)
    return Parsed(left_codes, right_codes, idle)


def _composed(match: re.Match) -> str:
    return match[0] if match[0][0] in "'\"" else unicodedata.normalize("NFC", match[0])


def is_censored(text: Any) -> bool:
    """Whether a formula's left-hand side is Surv(...)."""
    return isinstance(text, str) and re.match(r"\s*Surv\s*\(", text) is not None


def survival_arguments(code: str) -> tuple[str, str, tuple[Any, ...]]:
    """The code of Surv's time and status, which may be named as in R, and its censored labels."""
    try:
        call = ast.parse(code, mode="eval").body
    except SyntaxError:
        call = ast.Constant(None)
    if not isinstance(call, ast.Call):
        raise FusionError(f"{code} does not parse. Write Surv(time, status).")
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    kind = getattr(named.pop("type", None), "value", "right")
    censored = _labels(named.pop("censored")) if "censored" in named else ()
    if len(call.args) + len(named) > 2 or "time2" in named or kind not in ("right", "mstate"):
        raise FusionError(
            "Only right-censored times are supported, and not the start-stop or interval forms of "
            "Surv. Give one row for each patient, followed from time 0: Surv(time, status)."
        )
    given = [*call.args, *(named[key] for key in ("time", "event", "status") if key in named)]
    if len(given) != 2:
        raise FusionError("Surv needs a time and a status, 0 for censored: Surv(time, status).")
    time, status = (str(ast.get_source_segment(code, argument)) for argument in given)
    return time, status, censored


def _labels(node: ast.expr) -> tuple[Any, ...]:
    items = node.elts if isinstance(node, ast.List | ast.Tuple | ast.Set) else [node]
    try:
        return tuple(map(ast.literal_eval, items))
    except ValueError:
        raise FusionError(
            'Surv\'s censored= takes a label, or a list of them, written out: censored="alive".'
        ) from None


def refuse_split_names(text: str, columns: Collection[Any]) -> None:
    """Refuse a bare name such as PD-L1, which a formula would read as two."""
    unquoted = re.sub(QUOTED, "", text)
    outside_calls = re.sub(r"\w\((?:[^()]|\([^()]*\))*\)", "", unquoted)
    for name in (name for name in columns if isinstance(name, str) and name in unquoted):
        pieces = re.split(r"\s*[-+*/:]+\s*", name)
        stands_alone = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])").search
        if re.search(r"[^\W\d]\w*\.\d|^\d+[^\W\deE]", name) and stands_alone(unquoted):
            raise FusionError(f'Python cannot read the name of column {name!r}. Write Q("{name}").')
        if len(pieces) > 1 and any(piece[:1].isalpha() for piece in pieces) and "(" not in name:
            all_columns = all(piece in columns or piece.isdigit() for piece in pieces)
            if all_columns and not {"-", "/"} & set(name):
                continue  # a:b is a fair term, whatever a column is called
            where = outside_calls if all_columns else unquoted
            if stands_alone(where):
                raise FusionError(
                    f"The signs in the name of column {name!r} would be read as operators. "
                    f'Write Q("{name}").'
                )


def _count_terms(node: Any) -> int:
    """Bound the number of terms before patsy expands them, which could exhaust memory."""
    if node.type == "PYTHON_EXPR":
        return 1
    counts = [_count_terms(argument) for argument in node.args]
    if node.type == "**":
        base, power = (argument.origin.relevant_code() for argument in node.args)
        if counts[0] == 1:
            raise FusionError(
                f"In a formula, {base}**{power} means {base} crossed with itself, which is just "
                f"{base}. Write I({base}**{power}) for the power."
            )
        order = min(int(power), counts[0], MAX_COLUMNS) if power.isdigit() else 1
        total = sum(math.comb(counts[0], size) for size in range(1, order + 1))
    elif node.type in ("*", ":"):
        total = counts[0] * counts[1] + (sum(counts) if node.type == "*" else 0)
    else:
        total = counts[0] if node.type == "-" else sum(counts)
    check_size("It", total)
    return total


def _idle_subtractions(node: Any) -> Iterator[str]:
    if node.type == "-" and len(node.args) == 2 and node.args[1].type == "PYTHON_EXPR":
        removed = node.args[1].token.extra
        if removed not in _factors(node.args[0]):
            yield removed
    for argument in node.args:
        yield from _idle_subtractions(argument)


def _factors(node: Any) -> set[str]:
    if node.type == "PYTHON_EXPR":
        return {node.token.extra}
    return set().union(*map(_factors, node.args))
