"""Write the manual's two long tables from the files in results/."""

from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
MEASURES = ["bias", "sd", "ese", "cp95", "ese_boot", "cp95_boot"]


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


def coverage_table():
    study = pd.read_csv(HERE / "results" / "coverage.csv")
    cells = study.assign(cell=study["coverage"].map(lambda share: f"{100 * share:.1f}"))
    wide = cells.pivot_table("cell", "case", "estimator", aggfunc=" / ".join)
    return rst(wide[study["estimator"].unique()].reset_index())


def pages():
    """Each page with a new table after its marker."""
    marker = ".. The table below is written by manual_tables.py.\n\n"
    for name, table in (("paper.rst", paper_table), ("inference.rst", coverage_table)):
        path = HERE.parent / "manual" / name
        yield path, path.read_text("utf-8").split(marker)[0] + marker + table()


if __name__ == "__main__":
    for path, text in pages():
        path.write_text(text, "utf-8")
