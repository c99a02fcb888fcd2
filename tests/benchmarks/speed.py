"""Speed and memory on one core, as ratios to a baseline from the same run.

Run it in a clone with `python tests/benchmarks/speed.py`. It needs git and Unix, and takes about
ten minutes, most of them for version 0.1.0.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
RELEASE = "5b11aee"


def measure(package, *arguments):
    command = [sys.executable, HERE / "workloads.py", arguments[0], *map(json.dumps, arguments[1:])]
    environment = os.environ | {"PYTHONPATH": str(package), "MPLBACKEND": "agg"}
    return json.loads(subprocess.check_output(command, env=environment))


def rows(release, job_corps):
    """Each figure's name, value, and target."""

    def both(*arguments):
        return measure(ROOT, *arguments), measure(release, *arguments)

    cases = [("IPW", False), ("DoublyRobust", False), ("TMLE", False), ("DoublyRobust", True)]
    sizes = {
        case: [measure(ROOT, "large", n, *case) for n in (100_000, 1_000_000)] for case in cases
    }
    (plain, robust), targeted = sizes["DoublyRobust", False], sizes["TMLE", False][1]
    yield (
        "DoublyRobust, 1,000,000 rows: times bare Newton",
        robust["seconds"] / robust["newton"],
        "<=",
        10,
    )
    yield "  peak GB of the process", robust["peak"] / 1e9, "<=", 0.8
    yield (
        "TMLE, 1,000,000 rows: times bare Newton",
        targeted["seconds"] / targeted["newton"],
        "<=",
        12,
    )
    censored = sizes["DoublyRobust", True][0]
    yield (
        "Censored, 100,000 rows: times the uncensored fit",
        censored["seconds"] / plain["seconds"],
        "<=",
        30,
    )
    yield "  peak GB of the process", censored["peak"] / 1e9, "<=", 2
    for (name, is_censored), (fewer, more) in sizes.items():
        for key, what in (("seconds", "time"), ("added", "memory added")):
            label = f"{name}{', censored' * is_censored}, 10 times the rows: {what}"
            yield label, more[key] / fewer[key], "<=", 12

    now, then = both("hospitals", 500, False)
    yield "500 levels: times faster than 0.1.0", then["sandwich"] / now["sandwich"], ">=", 4
    yield "  peak memory, over 0.1.0's", now["peak"] / then["peak"], "<=", 1
    now = measure(ROOT, "hospitals", 200, True)
    yield (
        "200 levels, 0/1 outcome: sandwich over point fit",
        now["sandwich"] / now["plugin"],
        "<=",
        3,
    )

    now, then = both("checks")
    yield "tipping_points() after a bootstrap: times the fit", now["tipping"] / now["fit"], "<=", 3
    yield "plot_sensitivity(): times faster than 0.1.0", then["plot"] / now["plot"], ">=", 5
    now, then = both("wide", job_corps)
    label = f"500 resamples, {'Job Corps' if job_corps else '32 terms'}: times faster than 0.1.0"
    yield label, then["seconds"] / now["seconds"], ">=", 2

    now = measure(ROOT, "small")
    yield (
        "Fit with 200 resamples: times faster than the loop",
        now["loop"] / now["resampled"],
        ">=",
        400,
    )
    yield (
        "Fit with the default SE: times faster than one pass",
        now["loop"] / 200 / now["single"],
        ">=",
        1,
    )
    yield (
        "Simulation replicate: times faster than one pass",
        now["loop"] / 200 / now["draw"],
        ">=",
        25,
    )
    yield "10,000 over 500 resamples: peak memory", now["memory growth"], "<=", 1.1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job-corps", help="the data set JC of the R package causalweight, as CSV")
    job_corps = parser.parse_args().job_corps
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "surrofuse"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for name, value, sign, target in rows(release, job_corps):
            met = value >= target if sign == ">=" else value <= target
            print(
                f"{name:<58}{value:8.2f}  target {sign} {target:<4}{'' if met else ' MISSED'}",
                flush=True,
            )


if __name__ == "__main__":
    main()
