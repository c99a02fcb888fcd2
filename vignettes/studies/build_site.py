"""Build the manual as an HTML site. Any warning is an error."""

import argparse
from pathlib import Path

import write_ups
from sphinx.cmd.build import build_main

VIGNETTES = Path(__file__).resolve().parent.parent

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build", "site"))
    output = parser.parse_args().output
    if status := build_main(["-W", "--keep-going", "-q", "-E", str(VIGNETTES), str(output)]):
        raise SystemExit(status)
    write_ups.colon(output / "example-report.html")
    print(f"Open {output / 'index.html'}")
