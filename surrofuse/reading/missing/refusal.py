"""Raise the error of `missing="raise"`, with only the advice that would work."""

from collections.abc import Mapping

import numpy as np

from surrofuse.arrays import Array
from surrofuse.errors import FusionError, count
from surrofuse.problem.problem import Options
from surrofuse.reading.missing.early_deaths import EarlyDeaths
from surrofuse.reading.missing.flags import find_flags
from surrofuse.reading.missing.imputable import imputing_would_work
from surrofuse.reading.selected_rows import SelectedRows, describe_gaps, in_any_gap
from surrofuse.sources import OBS, SOURCES


def check_complete(rows: SelectedRows, options: Options, early_deaths: EarlyDeaths | None) -> None:
    """Raise an error if the analysis needs a value that is missing in either frame."""
    # Rows without a time or a status were set aside before the other columns were read.
    found = [*rows.dropped, *((source, rows.required_gaps(source)) for source in SOURCES)]
    found = [(source, gaps) for source, gaps in found if in_any_gap(gaps).any()]
    if not found:
        return

    source, gaps = found[0]
    rows.check_some_row_is_complete(source, gaps)
    sentences = [describe_gaps(source, gaps)]
    incomplete = rows.studies.frames[source][in_any_gap(gaps)]
    n_empty = incomplete.isna().all(axis=1).sum()
    if n_empty:
        sentences.append(f"It has {count(n_empty, 'empty row')}; dropna(how='all') removes them.")

    roles = {rows.studies.cluster, rows.studies.weights, options.known_propensity}
    incomplete_columns = [name for name in gaps if gaps[name].any() and name not in roles]
    flags = find_flags(rows, incomplete_columns)
    if flags and early_deaths is None:
        sentences.append(flags[0].advice)
        sentences.append("Otherwise fill in the missing values, or remove those rows.")
        raise FusionError(" ".join(sentences))

    can_impute = imputing_would_work(rows, options)
    if early_deaths is None:
        sentences += _options_for_gaps(rows, gaps, options, can_impute)
    else:
        sentences.append(early_deaths.message)
        if any(_remain_with_landmark(rows, *each, early_deaths) for each in found):
            keywords = "missing='impute' or missing='drop'" if can_impute else "missing='drop'"
            sentences.append(f"Some other values are missing too. For those, also pass {keywords}.")
    raise FusionError(" ".join(sentences))


def _options_for_gaps(
    rows: SelectedRows, gaps: Mapping[str, Array], options: Options, can_impute: bool
) -> list[str]:
    """Say what each value of `missing` that works would do with these gaps."""
    names = {name for name, flags in gaps.items() if flags.any()}
    in_outcome = names & rows.outcome_names
    stays_in_population = bool(in_outcome) and options.population == OBS
    models = "the outcome model" if stays_in_population else "every model"
    drop = f"missing='drop' to leave {count(in_any_gap(gaps).sum(), 'row')} out of {models}"
    if not can_impute or in_outcome == names:
        sentences = [f"Fill them in, or pass {drop}."]
    else:
        sentences = [f"Pass missing='impute' to fill them in by multiple imputation, or {drop}."]
        if in_outcome:
            sentences.append("The outcome itself is never imputed.")
    if stays_in_population:
        sentences.append("Rows that lack only the outcome stay in the target population.")
    return sentences


def _remain_with_landmark(
    rows: SelectedRows, source: str, gaps: Mapping[str, Array], early_deaths: EarlyDeaths
) -> bool:
    """Tell whether any of a frame's gaps would still stop the analysis with the landmark."""
    explained = early_deaths.explained[source]
    for name, flags in gaps.items():
        # A landmark leaves out the early observational rows, whatever they lack.
        if source == OBS or name in rows.studies.surrogates:
            flags = flags & ~explained
        if np.any(flags):
            return True
    return False
