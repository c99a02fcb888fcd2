"""Build the manual as an HTML site. The build fails if Sphinx gives any warning."""

import argparse
from pathlib import Path

import write_ups
from sphinx.cmd.build import build_main

VIGNETTES = Path(__file__).resolve().parent.parent

SPHINX_OPTIONS = [
    "-W",  # Treat a warning as an error.
    "--keep-going",  # Report all the warnings, and not only the first.
    "-q",  # Print nothing except warnings and errors.
    "-E",  # Read every page again, and ignore what an earlier build saved.
]


def main():
    """Build the site, and add the example report that the manual links to."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("build", "site"), help="the folder for the site"
    )
    output = parser.parse_args().output

    exit_status = build_main([*SPHINX_OPTIONS, str(VIGNETTES), str(output)])
    if exit_status != 0:
        raise SystemExit(exit_status)
    write_ups.colon(output / "example-report.html")
    print(f"Open {output / 'index.html'}")


if __name__ == "__main__":
    main()
