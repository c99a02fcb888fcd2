"""Run a study over the paper's 48 designs, saving each design as it finishes."""

import argparse
import itertools
from pathlib import Path

import pandas as pd
from tqdm import tqdm

SEED = 2026
N_OBS = 500


def arguments(description, output, n_rep):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("build") / output)
    parser.add_argument("--cases", type=int, nargs="+", default=range(1, 17))
    parser.add_argument("--n-rct", type=int, nargs="+", default=[50, 100, 200])
    parser.add_argument("--n-rep", type=int, default=n_rep)
    parser.add_argument("--n-jobs", type=int, default=-1)
    return parser


def run_designs(run, options, settings):
    """Call `run(case, n_rct)` for each design that the output file does not have yet."""
    path = options.output
    table = (
        pd.read_csv(path) if path.exists() else pd.DataFrame(columns=["case", "n_rct", *settings])
    )
    if any(name not in table or (table[name] != value).any() for name, value in settings.items()):
        raise SystemExit(
            f"{path} was made with other settings. Delete it, or pass another --output."
        )
    done = set(zip(table["case"], table["n_rct"], strict=True))
    designs = [d for d in itertools.product(options.cases, options.n_rct) if d not in done]
    path.parent.mkdir(parents=True, exist_ok=True)
    for case, n_rct in tqdm(designs, desc="Designs"):
        rows = run(case, n_rct).rename(columns={"scenario": "case"}).assign(**settings)
        table = pd.concat([table, rows], ignore_index=True) if len(table) else rows
        # Write beside the file and then rename, so that an interruption never leaves half a file.
        draft = path.with_name(path.name + ".part")
        table.to_csv(draft, index=False, float_format="%.6g")
        draft.replace(path)
    return table
