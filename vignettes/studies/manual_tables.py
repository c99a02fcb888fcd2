"""Write the manual's long tables from the files in results/."""

from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
MEASURES = ["bias", "sd", "ese", "cp95", "ese_boot", "cp95_boot"]
INTERVALS = {
    "tmle_default": "TMLE",
    "dr_default": "DoublyRobust",
    "dr_uncorrected": "DoublyRobust, small_sample=False",
    "dr_plugin": "DoublyRobust, plug-in",
    "ipw_default": "IPW",
    "ipw_sandwich": "IPW, sandwich",
}


def rst(frame):
    """A frame of text as a simple table."""
    rows = [list(frame.columns), *frame.astype(str).to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = "  ".join("=" * width for width in widths)
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([rule, lines[0], rule, *lines[1:], rule]) + "\n"


def paper_table():
    ours, theirs = (
        pd.read_csv(HERE / "results" / f) for f in ("paper_tables.csv", "published.csv")
    )
    keys = ["case", "estimator", "n_rct"]
    both = theirs.merge(ours, on=keys, suffixes=("_paper", ""))

    def cell(value):
        return f"{value:.3f}" if abs(value) < 100 else f"{value:.0e}"

    pairs = {m: both[m].map(cell) + " (" + both[m + "_paper"].map(cell) + ")" for m in MEASURES}
    return rst(both[keys].assign(**pairs))


def coverage_tables():
    study = pd.read_csv(HERE / "results" / "coverage.csv")
    rivals = study[study["estimator"].isin(["ipw_default", "dr_default"])]
    best = rivals.groupby(["case", "n_rct"])["rmse"].min().rename("best")
    study = study.join(best, on=["case", "n_rct"]).eval("ratio = mean_se / sd")

    def span(values, digits):
        return f"{values.min():.{digits}f} to {values.max():.{digits}f}"

    def joined(values, form):
        return " / ".join(format(value, form) for value in values)

    summary, details = [], []
    for key, name in INTERVALS.items():
        rows = study[study["estimator"] == key]
        summary.append(
            {
                "95% interval": name,
                "Coverage, %": span(100 * rows["coverage"], 1),
                "In 94 to 96": rows["coverage"].between(0.94, 0.96).sum(),
                "Mean SE / SD": span(rows["ratio"], 2),
                "Relative RMSE": span(rows["rmse"] / rows["best"], 2),
            }
        )
        if key.endswith("default"):
            cases = [
                {
                    "Case": case,
                    "Coverage, %": joined(100 * each["coverage"], ".1f"),
                    "Mean SE / SD": joined(each["ratio"], ".2f"),
                    "RMSE": joined(each["rmse"], ".3f"),
                }
                for case, each in rows.groupby("case")
            ]
            details.append(f"{name}\n{'~' * len(name)}\n\n{rst(pd.DataFrame(cases))}")
    return "\n".join([rst(pd.DataFrame(summary)), *details])


def pages():
    """Each page with a new table after its marker."""
    marker = ".. The table below is written by manual_tables.py.\n\n"
    tables = {"validation/paper.rst": paper_table, "theory/variance.rst": coverage_tables}
    for name, table in tables.items():
        path = HERE.parent / "manual" / name
        yield path, path.read_text("utf-8").split(marker)[0] + marker + table()


if __name__ == "__main__":
    for path, text in pages():
        path.write_text(text, "utf-8")
