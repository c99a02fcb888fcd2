"""Write the advice in the error for a factor that is not valid Python, or that follows R's habits.

A factor is one Python expression in a formula, such as `x` or `log(x)`.
"""

import ast
import re
from collections.abc import Collection
from typing import Any

from surrofuse.design.columns import name_in_formula
from surrofuse.formulas.parse import QUOTED_TEXT_PATTERN

RANDOM_EFFECTS_ADVICE = (
    "In R's lme4, (a | b) is a random effect. Random effects are not supported, so write C(b) for "
    "fixed effects, or pass cluster= to the design. For 'a or b', write I(a | b)."
)

R_SPELLINGS = {
    "factor": "C(x)",
    "as.factor": "C(x)",
    "relevel": "C(x, Treatment('reference'))",
    "poly": "x + I(x**2), and so on to the degree wanted",
    "ns": "cr(x, df=4), patsy's natural cubic spline",
    "s": "cr(x, df=4) or bs(x, df=5)",
    "ifelse": "np.where(condition, a, b)",
    "as.numeric": "the column alone, after pandas.to_numeric",
    "cut": "C(np.digitize(x, [1, 2]))",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
}
"""Each of these R functions has an equivalent that the user can write in its place."""

R_SPECIALS = {
    "offset": (
        "Offsets are not supported. Make the offset an ordinary term, whose slope is then "
        "estimated, or include it in the outcome, as in I(y - x) or I(events / years)."
    ),
    "cluster": "Clusters are named on the design: FusionDesign(..., cluster='id').",
    "frailty": "Random effects are not supported. Use FusionDesign(..., cluster='id').",
    "Error": "Random effects are not supported. Use FusionDesign(..., cluster='id').",
    "strata": "Strata are not supported. Write C(x) for an effect of each level.",
    "cbind": "Give one row for each patient, with a 0/1 outcome.",
    "c": "Write a list: [1, 2].",
}
"""These R functions do not simply compute a predictor, so each needs its own advice."""


def undefined_function_advice(name: str) -> str:
    """Say what to do about a call of a function that is not defined."""
    if name in R_SPELLINGS:
        return f"Write {R_SPELLINGS[name]}."
    return R_SPECIALS.get(name, "Define or import it before you make the estimator.")


def syntax_advice(code: str, columns: Collection[Any]) -> str:
    """Return the error message for a factor that Python cannot parse."""
    if code.strip() == ".":
        return (
            "'.' stands for the terms of the outcome formula, so it can be used only in the other "
            "formulas. List the terms here."
        )
    if "| |" in code:  # patsy writes lme4's (a || b) in this way.
        return RANDOM_EFFECTS_ADVICE
    function = code.partition("(")[0].strip()
    if function in R_SPELLINGS and function.startswith("as."):
        return f"Term {code!r} is R syntax. Write {R_SPELLINGS[function]}."
    corrected = _quote_columns(code.strip(), columns)
    if _is_valid_python(corrected):
        return (
            f"Term {code!r} is not valid Python. The name of a column must be quoted if it has "
            f"spaces or special characters, or is a Python keyword. Write {corrected}."
        )
    example = code.strip() if re.fullmatch(r"[\w ]+", code) else "my column"
    return (
        f"Term {code!r} is not valid Python. Join terms with +, and write the name of a column "
        f'that has spaces or special characters as Q("{example}").'
    )


def _quote_columns(code: str, columns: Collection[Any]) -> str:
    """Put Q(...) around each column name in the code that Python cannot read."""
    names = [name for name in columns if isinstance(name, str) and name.strip()]
    unreadable = [name for name in names if name_in_formula(name) != name]
    if not unreadable:
        return code
    # The longest name comes first, so that "body mass index" is not read as "body mass".
    unreadable.sort(key=len, reverse=True)
    any_name = "|".join(re.escape(name) for name in unreadable)

    def quote(match: re.Match[str]) -> str:
        """Quote a column's name, but leave text that is already between quotes as it is."""
        if match["column"] is None:
            return match[0]
        return name_in_formula(match["column"])

    return re.sub(rf"{QUOTED_TEXT_PATTERN}|(?<![\w.])`?(?P<column>{any_name})`?(?!\w)", quote, code)


def _is_valid_python(code: str) -> bool:
    """Check whether the code parses as one Python expression."""
    try:
        ast.parse(code, mode="eval")
    except SyntaxError:
        return False
    return True
