"""Rerun the 192 rows of the paper's simulation tables. Run it again to resume."""

from pathlib import Path

import pandas as pd
from resumable import N_OBS, SEED, arguments, run_designs

import surrofuse as sf
from surrofuse.simulation import Specification, run_study

PUBLISHED = Path(__file__).parent / "results" / "published.csv"
POOLED, BY_ARM = "y ~ x1 + x2 + s + t", "y ~ x1 + x2 + s"


def estimators(**fit):
    """The four estimators, set up as the authors' code has them."""
    return {
        "ipw_known": Specification(sf.IPW, outcome=POOLED, propensity=0.5, **fit),
        "ipw_estimated": Specification(sf.IPW, outcome=POOLED, propensity="t ~ x1 + x2", **fit),
        "dr": Specification(
            sf.DoublyRobust,
            outcome=BY_ARM,
            propensity=0.5,
            selection="g ~ s + x1 + x2 + t",
            adjust_on="trial",
            **fit,
        ),
        "athey": Specification(sf.SurrogateIndex, outcome=BY_ARM, propensity=0.5, **fit),
    }


def main():
    parser = arguments(__doc__, "paper_tables.csv", n_rep=1000)
    parser.add_argument("--n-rep-boot", type=int, default=250)
    options = parser.parse_args()

    def run(case, n_rct):
        shared = {"n_rct": n_rct, "n_obs": N_OBS, "seed": SEED, "n_jobs": options.n_jobs}
        plugin, boot = (
            run_study(case, estimators(**fit), n_rep=n_rep, progress=False, **shared)
            for fit, n_rep in (
                ({"cov_type": "plugin"}, options.n_rep),
                ({"cov_type": "bootstrap", "n_boot": 200}, options.n_rep_boot),
            )
        )
        rows = plugin.rename(columns={"mean_se": "ese", "coverage": "cp95"})
        kept = ["scenario", "estimator", "n_rct", "n_obs", "bias", "sd", "sd_mcse", "ese", "cp95"]
        return rows[[*kept, "failed", "separated"]].assign(
            ese_boot=boot["mean_se"], cp95_boot=boot["coverage"], failed_boot=boot["failed"]
        )

    table = run_designs(run, options, {"n_rep": options.n_rep, "n_rep_boot": options.n_rep_boot})
    keys = ["case", "estimator", "n_rct", "n_obs"]
    both = table.merge(pd.read_csv(PUBLISHED), on=keys, suffixes=("", "_paper"))
    far = (both["sd"] / both["sd_paper"] - 1).abs() > 0.1
    print(f"The SD is within 10% of the paper's in {(~far).sum()} of {len(both)} rows.")
    if far.any():
        print(both.loc[far, [*keys, "sd", "sd_mcse", "sd_paper"]].to_string(index=False))
    print(f"The table is in {options.output}.")


if __name__ == "__main__":
    main()
