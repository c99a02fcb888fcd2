"""Write the long tables of the manual's validation pages, from the CSV files in results/.

Each page has a marker line. Everything after the marker is replaced by the tables.
"""

from pathlib import Path

import pandas as pd

RESULTS = Path(__file__).parent / "results"
VALIDATION_PAGES = Path(__file__).parent.parent / "manual" / "validation"
MARKER = ".. The table below is written by manual_tables.py.\n\n"

PAPER_MEASURES = ["bias", "sd", "ese", "cp95", "ese_boot", "cp95_boot"]
"""The columns of the paper's simulation tables."""

INTERVAL_LABELS = {
    "tmle_default": "TMLE",
    "dr_default": "DoublyRobust",
    "dr_uncorrected": "DoublyRobust, small_sample=False",
    "dr_plugin": "DoublyRobust, plug-in",
    "ipw_default": "IPW",
    "ipw_sandwich": "IPW, sandwich",
}
"""The manual's label for each estimator in coverage.csv."""

DEFAULT_INTERVALS = ["tmle_default", "dr_default", "ipw_default"]
"""The estimators that also get a table with one row for each case."""


def format_table(frame):
    """Format a data frame as a simple table in reStructuredText."""
    rows = [list(frame.columns), *frame.astype(str).to_numpy().tolist()]
    widths = []
    for column in zip(*rows, strict=True):
        widths.append(max(len(cell) for cell in column))

    lines = []
    for row in rows:
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(padded).rstrip())
    rule = "  ".join("=" * width for width in widths)
    return "\n".join([rule, lines[0], rule, *lines[1:], rule]) + "\n"


def format_number(value):
    """Format a number with three decimals, or in scientific notation if it is very large."""
    if abs(value) < 100:
        return f"{value:.3f}"
    return f"{value:.0e}"


def format_range(values, digits):
    """Format the smallest and the largest value, as in "0.99 to 1.10"."""
    return f"{values.min():.{digits}f} to {values.max():.{digits}f}"


def format_list(values, digits):
    """Format one value for each trial size, as in "95.5 / 94.7 / 95.5"."""
    return " / ".join(f"{value:.{digits}f}" for value in values)


def paper_table():
    """Return the table that gives each of our figures, with the paper's figure in brackets."""
    ours = pd.read_csv(RESULTS / "paper_tables.csv")
    published = pd.read_csv(RESULTS / "published.csv")
    keys = ["case", "estimator", "n_rct"]
    both = published.merge(ours, on=keys, suffixes=("_paper", ""))

    table = both[keys].copy()
    for measure in PAPER_MEASURES:
        our_figures = both[measure].map(format_number)
        paper_figures = both[f"{measure}_paper"].map(format_number)
        table[measure] = our_figures + " (" + paper_figures + ")"
    return format_table(table)


def read_coverage_study():
    """Read coverage.csv, and add the two ratios that the tables show."""
    study = pd.read_csv(RESULTS / "coverage.csv")
    design = ["case", "n_rct"]
    # Each RMSE is compared with that of the better of the paper's two estimators in its design.
    paper_estimators = study[study["estimator"].isin(["ipw_default", "dr_default"])]
    best_rmse = paper_estimators.groupby(design)["rmse"].min().rename("best_rmse")
    study = study.join(best_rmse, on=design)
    study["relative_rmse"] = study["rmse"] / study["best_rmse"]
    study["se_ratio"] = study["mean_se"] / study["sd"]
    return study


def coverage_summary(study):
    """Return the table that gives each interval's range of results over all the designs."""
    rows = []
    for estimator, label in INTERVAL_LABELS.items():
        results = study[study["estimator"] == estimator]
        rows.append(
            {
                "95% interval": label,
                "Coverage, %": format_range(100 * results["coverage"], 1),
                "Designs at 94% to 96%": results["coverage"].between(0.94, 0.96).sum(),
                "Mean SE / SD": format_range(results["se_ratio"], 2),
                "Relative RMSE": format_range(results["relative_rmse"], 2),
            }
        )
    return format_table(pd.DataFrame(rows))


def coverage_by_case(study, estimator):
    """Return a section with one estimator's results in each of the paper's cases."""
    rows = []
    for case, results in study[study["estimator"] == estimator].groupby("case"):
        rows.append(
            {
                "Case": case,
                "Coverage, %": format_list(100 * results["coverage"], 1),
                "Mean SE / SD": format_list(results["se_ratio"], 2),
                "RMSE": format_list(results["rmse"], 3),
            }
        )
    heading = INTERVAL_LABELS[estimator]
    underline = "~" * len(heading)
    return f"{heading}\n{underline}\n\n{format_table(pd.DataFrame(rows))}"


def coverage_tables():
    """Return the summary of the coverage study, followed by a table for each default interval."""
    study = read_coverage_study()
    sections = [coverage_by_case(study, estimator) for estimator in DEFAULT_INTERVALS]
    return "\n".join([coverage_summary(study), *sections])


def pages():
    """Yield the path of each page, and its text with up-to-date tables."""
    tables_by_page = {"paper.rst": paper_table(), "coverage.rst": coverage_tables()}
    for name, tables in tables_by_page.items():
        path = VALIDATION_PAGES / name
        text_before_marker = path.read_text("utf-8").split(MARKER)[0]
        yield path, text_before_marker + MARKER + tables


if __name__ == "__main__":
    for path, text in pages():
        path.write_text(text, "utf-8")
