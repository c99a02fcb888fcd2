"""Speed and memory on one core, as ratios to a baseline from the same run.

Run it in a clone with `python tests/benchmarks/speed.py`, or name some of its parts. It needs Unix,
and takes about ten minutes in all.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def measure(name, *arguments):
    command = [sys.executable, HERE / "workloads.py", name, *map(json.dumps, arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"MPLBACKEND": "agg"}))


def everyday():
    for name, value in measure("typical").items():
        yield f"{name}: seconds", value
    now = measure("everyday")
    yield "Pooled fit and report: times the plain fit", (now["pooled"] + now["html"]) / now["plain"]
    yield "  the pooled fit alone", now["pooled"] / now["plain"]
    yield "  the report again, for Word", now["docx"] / now["plain"]


def large():
    for name in ("IPW", "DoublyRobust", "TMLE"):
        fewer, more = (measure("large", n, name) for n in (100_000, 1_000_000))
        yield f"{name}, 1,000,000 rows: times bare Newton", more["seconds"] / more["newton"]
        yield "  peak GB of the process", more["peak"] / 1e9
        yield "  times the time of 100,000 rows", more["seconds"] / fewer["seconds"]
        yield "  times their added memory", more["added"] / fewer["added"]
    now = measure("large", 200_000, "TMLE", 1_000_000)
    yield "TMLE, 1,000,000 trial rows and 200,000 others: peak GB", now["peak"] / 1e9


def censored():
    sizes = {n: measure("censored", n, 4) for n in (5000, 20_000, 100_000, 1_000_000)}
    for n, now in sizes.items():
        yield f"Censored, {n:,} rows: times the uncensored fit", now["censored"] / now["plain"]
    fewer, more = sizes[100_000], sizes[1_000_000]
    yield "  peak GB of the process, under a cap of 4", more["peak"] / 1e9
    yield "  times the time of 100,000 rows", more["censored"] / fewer["censored"]
    yield "  times their added memory", more["added"] / fewer["added"]
    for covariates, terms in ((1, "2 terms"), (10, "11 terms")):
        now = measure("censored_parts", covariates)
        yield f"Censored, 20,000 rows, {terms}: times the uncensored", now["fit"] / now["plain"]
        yield "  bootstrap: times the uncensored one", now["bootstrap"] / now["plain bootstrap"]
        for name in ("curve", "tipping", "report"):
            yield f"  {name}: times the fit", now[name] / now["fit"]


def options():
    now = measure("options")
    yield "With the check against the trial: times the default fit", now["checked"] / now["default"]
    yield "target_on='trial': times the default fit", now["trial"] / now["default"]
    yield "direct_effect=False: times the default fit", now["indirect"] / now["default"]
    now = measure("imputing")
    yield "20 imputations: times 20 plain fits", now["imputed"] / now["plain"] / 20


def levels():
    few, many = (measure("hospitals", number, False) for number in (0, 500))
    yield "A factor of 500 levels: times the fit without it", many["sandwich"] / few["sandwich"]
    now = measure("hospitals", 200, True)
    yield "200 levels, 0/1 outcome: sandwich over plug-in", now["sandwich"] / now["plugin"]


def small():
    now = measure("small")
    yield "Fit with 200 resamples: times faster than the loop", now["loop"] / now["resampled"]
    yield "Fit with the default SE: times faster than one pass", now["loop"] / 200 / now["single"]
    yield "Simulation draw: times faster than one pass", now["loop"] / 200 / now["draw"]
    yield "10,000 over 500 resamples: peak memory", now["memory growth"]
    now = measure("checks")
    yield "tipping_points() after a bootstrap: times the fit", now["tipping"] / now["fit"]
    yield "plot_sensitivity(): times the fit", now["plot"] / now["plain"]
    now = measure("wide")
    yield "500 resamples of 32 terms: times one fit", now["seconds"] / now["single"]


def learners():
    now = measure("learned_index")
    yield "Index with boosting, 500,000 rows: times the learners' fits", now["total"] / now["fits"]
    yield "  times their fits and predictions", now["total"] / (now["fits"] + now["predictions"])
    yield "  seconds", now["total"]
    yield "  peak GB of the process", now["peak"] / 1e9


def solvers():
    for shape in ((350, 4), (2000, 12), (8000, 12), (2000, 50), (100_000, 12), (1_000_000, 12)):
        now = measure("solvers", *shape)
        size = "{:,} rows, {} columns".format(*shape)
        yield f"statsmodels, {size}: milliseconds", 1000 * now["statsmodels"]
        yield "  times our own solver's time", now["statsmodels"] / now["newton"]
        yield "  added MB", now["statsmodels memory"] / 1e6
        yield "  times our own solver's memory", now["statsmodels memory"] / now["newton memory"]


PARTS = {
    part.__name__: part
    for part in (everyday, large, censored, options, levels, small, learners, solvers)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    for part in parser.parse_args().parts or PARTS:
        for name, value in PARTS[part]():
            print(f"{name:<70}{value:8.2f}", flush=True)
