"""Measure the estimators' errors, standard errors and coverage in the paper's 48 designs.

If the script is interrupted, run it again to resume.
"""

from resumable import N_OBS, SEED, make_parser, run_designs

import surrofuse as sf
from surrofuse.simulation import Specification, run_study

FORMULAS = {"outcome": "y ~ x1 + x2 + s", "propensity": "t ~ x1 + x2"}
DR_FORMULAS = FORMULAS | {"selection": "g ~ s + x1 + x2"}
ESTIMATORS = {
    "tmle_default": Specification(sf.TMLE, **FORMULAS),
    "dr_default": Specification(sf.DoublyRobust, **DR_FORMULAS),
    "dr_uncorrected": Specification(sf.DoublyRobust, **DR_FORMULAS, small_sample=False),
    "dr_plugin": Specification(sf.DoublyRobust, **DR_FORMULAS, cov_type="plugin"),
    "ipw_default": Specification(sf.IPW, **FORMULAS),
    "ipw_sandwich": Specification(sf.IPW, **FORMULAS, cov_type="sandwich"),
}
MEASURES = ["bias", "sd", "rmse", "mean_se", "coverage", "failed", "separated"]


def run_design(case, n_rct, options):
    """Simulate one of the paper's cases at one trial size, and return a row for each estimator."""
    results = run_study(
        case,
        ESTIMATORS,
        n_rct=n_rct,
        n_obs=N_OBS,
        n_rep=options.n_rep,
        seed=SEED,
        n_jobs=options.n_jobs,
        progress=False,
    )
    return results[["scenario", "n_rct", "estimator", *MEASURES]]


def main():
    """Run the study, and print each estimator's lowest, mean and highest coverage."""
    options = make_parser(__doc__, "coverage.csv", n_rep=2000).parse_args()
    table = run_designs(run_design, options, settings={"n_rep": options.n_rep})
    coverage = table.groupby("estimator", sort=False)["coverage"]
    print(coverage.agg(["min", "mean", "max"]).round(3))
    print(f"The table is in {options.output}.")


if __name__ == "__main__":
    main()
