"""Rerun the 192 rows of the paper's simulation tables, and compare them with the published rows.

If the script is interrupted, run it again to resume.
"""

from pathlib import Path

import pandas as pd
from resumable import N_OBS, SEED, make_parser, run_designs

import surrofuse as sf
from surrofuse.simulation import Specification, run_study

PUBLISHED = Path(__file__).parent / "results" / "published.csv"

WITH_TREATMENT = "y ~ x1 + x2 + s + t"
WITHOUT_TREATMENT = "y ~ x1 + x2 + s"

N_BOOT = 200
"""The number of bootstrap resamples that the paper's text gives."""


def estimators(**fit_options):
    """Return the paper's four estimators, with the settings of the authors' code."""
    return {
        "ipw_known": Specification(sf.IPW, outcome=WITH_TREATMENT, propensity=0.5, **fit_options),
        "ipw_estimated": Specification(
            sf.IPW, outcome=WITH_TREATMENT, propensity="t ~ x1 + x2", **fit_options
        ),
        "dr": Specification(
            sf.DoublyRobust,
            outcome=WITHOUT_TREATMENT,
            propensity=0.5,
            selection="g ~ s + x1 + x2 + t",
            adjust_on="trial",
            **fit_options,
        ),
        "athey": Specification(
            sf.SurrogateIndex, outcome=WITHOUT_TREATMENT, propensity=0.5, **fit_options
        ),
    }


def run_design(case, n_rct, options):
    """Simulate one of the paper's cases at one trial size, and return a row for each estimator.

    The columns have the paper's names: "ese" is the mean standard error, and "cp95" is the coverage
    of the 95% interval. The bootstrap is slower, so it uses fewer simulated data sets.
    """
    shared = {
        "n_rct": n_rct,
        "n_obs": N_OBS,
        "seed": SEED,
        "n_jobs": options.n_jobs,
        "progress": False,
    }
    plugin = run_study(case, estimators(cov_type="plugin"), n_rep=options.n_rep, **shared)
    bootstrap = run_study(
        case, estimators(cov_type="bootstrap", n_boot=N_BOOT), n_rep=options.n_rep_boot, **shared
    )

    rows = plugin.rename(columns={"mean_se": "ese", "coverage": "cp95"})
    labels = ["scenario", "estimator", "n_rct", "n_obs"]
    measures = ["bias", "sd", "sd_mcse", "ese", "cp95", "failed", "separated"]
    return rows[labels + measures].assign(
        ese_boot=bootstrap["mean_se"],
        cp95_boot=bootstrap["coverage"],
        failed_boot=bootstrap["failed"],
    )


def print_comparison(table):
    """Count the rows whose standard deviation (SD) is near the paper's, and print the others."""
    keys = ["case", "estimator", "n_rct", "n_obs"]
    both = table.merge(pd.read_csv(PUBLISHED), on=keys, suffixes=("", "_paper"))
    is_far = (both["sd"] / both["sd_paper"] - 1).abs() > 0.1
    print(f"The SD is within 10% of the paper's in {(~is_far).sum()} of {len(both)} rows.")
    if is_far.any():
        print(both.loc[is_far, [*keys, "sd", "sd_mcse", "sd_paper"]].to_string(index=False))


def main():
    """Run the study, and print how it compares with the paper."""
    parser = make_parser(__doc__, "paper_tables.csv", n_rep=1000)
    parser.add_argument(
        "--n-rep-boot", type=int, default=250, help="data sets for the bootstrap's columns"
    )
    options = parser.parse_args()
    settings = {"n_rep": options.n_rep, "n_rep_boot": options.n_rep_boot}
    table = run_designs(run_design, options, settings)
    print_comparison(table)
    print(f"The table is in {options.output}.")


if __name__ == "__main__":
    main()
