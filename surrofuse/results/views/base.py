"""What a report can take in besides its own fit, through `also=`."""

from collections.abc import Iterator, Sequence

from surrofuse.display.document import Item
from surrofuse.display.numbers import level
from surrofuse.display.printable import Report
from surrofuse.errors import SOURCE_NAMES, FusionError, count, in_words, listing
from surrofuse.results.summary.estimand import Estimand


class Addition(Report):
    """A printed result that can write a section of a report."""

    _about: Sequence[Estimand]
    """The fits that it was made from."""
    _alpha: float

    def _section(self, main: Estimand) -> Iterator[Item]:
        """A sentence of methods, a table and a figure, in the words of the main fit."""
        raise NotImplementedError


def section_of(addition: Addition, main: Estimand, alpha: float) -> Iterator[Item]:
    """The items of its section, and then any warning about its fits that the main one lacks."""
    yield from addition._section(main)
    if addition._alpha != alpha:
        yield f"The intervals of this section are at the {level(addition._alpha)} level."
    told = set(map(str, main.doubts))
    for doubt in dict.fromkeys(str(each) for about in addition._about for each in about.doubts):
        if doubt not in told:
            yield f"Caution, about an analysis behind this section. {doubt}"


def fits_behind(addition: Addition) -> Sequence[Estimand]:
    """The fits that it was made from."""
    return addition._about


def check_same_data(heading: str, others: Sequence[Estimand], main: Estimand) -> None:
    """Raise an error if an addition comes from data that the report's Table 1 does not describe."""
    if not others:
        raise _other_data_error(heading, "it has no fit of this package's")
    for other in others:
        difference = main.origin.difference(other.origin, main.imputed | other.imputed)
        if difference is None:
            continue
        if difference.columns:
            how = f"differs in {listing(sorted(map(str, difference.columns)))}"
        else:
            how = f"has {difference.n_other_rows:,} rows, and not {difference.n_rows:,}"
        raise _other_data_error(heading, f"its {SOURCE_NAMES[difference.source]} frame {how}")


def _other_data_error(heading: str, reason: str) -> FusionError:
    return FusionError(
        f"also[{heading!r}] comes from other data than this fit: {reason}. A report describes one "
        "pair of studies, so fit it on the same design, or give it a report of its own."
    )


def with_estimator(about: Estimand, main: Estimand) -> str:
    """How a section says which fit it comes from: 'by ...', with what else is not as in `main`."""
    arms = "" if about.arms == main.arms else f", for {about.contrast}"
    where = "" if about.population == main.population else f", in the {about.population} population"
    return f"by {about.estimator}{arms}{where}{how_unlike(about, main)}"


def how_unlike(about: Estimand, main: Estimand) -> str:
    """Clauses, each after a comma, for the roles, missing values and seed that are not `main`'s."""
    clauses = about.unlike(main)
    if about.n_imputations not in (0, main.n_imputations):
        clauses.append(f"pooled over {about.n_imputations:,} imputations of the missing values")
    if about.n_incomplete != main.n_incomplete and (about.n_incomplete or not about.n_imputations):
        rows = count(about.n_incomplete, "record") if about.n_incomplete else "no record"
        clauses.append(f"leaving out {rows} for a missing value")
    if about.seeds not in ((), main.seeds):
        clauses.append(f"with random seed{'s' * (len(about.seeds) > 1)} {in_words(about.seeds)}")
    return "".join(f", {clause}" for clause in clauses)
