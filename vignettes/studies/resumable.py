"""Run a simulation study over the paper's 48 designs, and save each design as it finishes.

A design is one of the paper's 16 cases with one of its 3 trial sizes. If a run is interrupted, the
next run reads the output file and continues with the designs that are not in it.
"""

import argparse
import itertools
from pathlib import Path

import pandas as pd
from tqdm import tqdm

SEED = 2026
N_OBS = 500
"""The size of the observational study in every design."""


def make_parser(description, file_name, n_rep):
    """Return a parser of the options that the studies share, with a study's own defaults."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--output", type=Path, default=Path("build") / file_name, help="the CSV file of results"
    )
    parser.add_argument(
        "--cases", type=int, nargs="+", default=range(1, 17), help="the paper's cases to run"
    )
    parser.add_argument(
        "--n-rct", type=int, nargs="+", default=[50, 100, 200], help="the sizes of the trial"
    )
    parser.add_argument("--n-rep", type=int, default=n_rep, help="data sets for each design")
    parser.add_argument("--n-jobs", type=int, default=-1, help="workers; -1 uses all the cores")
    return parser


def read_saved_results(path, settings):
    """Return the results of earlier runs, or an empty table if there are none.

    Stop if those runs had other settings, since their rows must not be mixed with the new ones.
    """
    if not path.exists():
        return pd.DataFrame(columns=["case", "n_rct", *settings])
    table = pd.read_csv(path)
    for name, value in settings.items():
        if name not in table or (table[name] != value).any():
            raise SystemExit(
                f"{path} was made with other settings. Delete it, or pass another --output."
            )
    return table


def save_results(table, path):
    """Write a temporary file and rename it, so that an interruption never leaves half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(path.name + ".part")
    table.to_csv(temporary, index=False, float_format="%.6g")
    temporary.replace(path)


def run_designs(run_design, options, settings):
    """Run each design that is not yet in the output file, and return all the results.

    `run_design(case, n_rct, options)` returns one design's rows. `settings` is a dictionary of the
    options that affect the results. Each of them is saved as a column.
    """
    table = read_saved_results(options.output, settings)
    finished = set(zip(table["case"], table["n_rct"], strict=True))
    requested = itertools.product(options.cases, options.n_rct)
    remaining = [design for design in requested if design not in finished]

    for case, n_rct in tqdm(remaining, desc="Designs"):
        rows = run_design(case, n_rct, options)
        rows = rows.rename(columns={"scenario": "case"}).assign(**settings)
        table = rows if table.empty else pd.concat([table, rows], ignore_index=True)
        save_results(table, options.output)
    return table
