"""Measure error, width and coverage in the paper's 48 designs. Run it again to resume."""

from resumable import N_OBS, SEED, arguments, run_designs

import surrofuse as sf
from surrofuse.simulation import Specification, run_study

WEIGHTING = {"outcome": "y ~ x1 + x2 + s", "propensity": "t ~ x1 + x2"}
ROBUST = WEIGHTING | {"selection": "g ~ s + x1 + x2"}
ESTIMATORS = {
    "tmle_default": Specification(sf.TMLE, **WEIGHTING),
    "dr_default": Specification(sf.DoublyRobust, **ROBUST),
    "dr_uncorrected": Specification(sf.DoublyRobust, **ROBUST, small_sample=False),
    "dr_plugin": Specification(sf.DoublyRobust, **ROBUST, cov_type="plugin"),
    "ipw_default": Specification(sf.IPW, **WEIGHTING),
    "ipw_sandwich": Specification(sf.IPW, **WEIGHTING, cov_type="sandwich"),
}


def main():
    options = arguments(__doc__, "coverage.csv", n_rep=2000).parse_args()

    def run(case, n_rct):
        sizes = {"n_rct": n_rct, "n_obs": N_OBS, "n_rep": options.n_rep}
        rows = run_study(
            case, ESTIMATORS, seed=SEED, n_jobs=options.n_jobs, progress=False, **sizes
        )
        measures = ["bias", "sd", "rmse", "mean_se", "coverage", "failed", "separated"]
        return rows[["scenario", "n_rct", "estimator", *measures]]

    table = run_designs(run, options, {"n_rep": options.n_rep})
    print(table.groupby("estimator", sort=False)["coverage"].agg(["min", "mean", "max"]).round(3))
    print(f"The table is in {options.output}.")


if __name__ == "__main__":
    main()
