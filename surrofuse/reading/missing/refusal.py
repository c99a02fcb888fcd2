"""Raise the error of `missing="raise"`, with only the advice that would work.

A frame's *gaps* map the name of each column or term to the flags of the rows in which it is
missing. Two findings change the advice. A *flag column* is one that is "Y" or empty, whose missing
values probably mean "no". `EarlyDeaths` says that a surrogate is missing because follow-up ended
before it was measured. The fix is then `landmark=`, the time at which it is measured.
"""

from surrofuse.errors import FusionError, format_count
from surrofuse.problem.problem import Options
from surrofuse.reading.missing.early_deaths import EarlyDeaths
from surrofuse.reading.missing.flags import find_flags, find_outcome_flags
from surrofuse.reading.missing.imputable import imputing_would_work
from surrofuse.reading.selected_rows import SelectedRows, SourceGaps, describe_gaps, in_any_gap
from surrofuse.sources import OBS, SOURCES, TRIAL


def check_complete(rows: SelectedRows, options: Options, early_deaths: EarlyDeaths | None) -> None:
    """Raise an error if the analysis needs a value that is missing in either frame."""
    all_gaps = _collect_gaps(rows)
    if not all_gaps:
        return

    # The message describes only the first gaps that were met, which are all in one frame.
    source, gaps = all_gaps[0]
    rows.check_some_row_is_complete(source, gaps)
    sentences = [describe_gaps(source, gaps)]
    incomplete = rows.studies.frames[source][in_any_gap(gaps)]
    n_empty = incomplete.isna().all(axis=1).sum()
    if n_empty:
        sentences.append(
            f"It has {format_count(n_empty, 'empty row')}; dropna(how='all') removes them."
        )

    design_columns = {rows.studies.cluster, rows.studies.weights, options.known_propensity}
    incomplete_columns = [name for name in gaps if gaps[name].any() and name not in design_columns]
    flag_columns = find_flags(rows, incomplete_columns) or find_outcome_flags(rows, source, gaps)
    if flag_columns and early_deaths is None:
        sentences.append(flag_columns[0].advice)
        sentences.append("Otherwise fill in the missing values, or remove those rows.")
        raise FusionError(" ".join(sentences))

    can_impute = imputing_would_work(rows, options)
    if early_deaths is None:
        sentences += _advise_on_gaps(rows, all_gaps[0], options, can_impute)
        if any(other.source != source for other in all_gaps):
            sentences.append("The other frame has incomplete rows too.")
    else:
        sentences.append(early_deaths.message)
        if any(_remain_with_landmark(rows, source_gaps, early_deaths) for source_gaps in all_gaps):
            keywords = "missing='impute' or missing='drop'" if can_impute else "missing='drop'"
            sentences.append(f"Some other values are missing too. For those, also pass {keywords}.")
    raise FusionError(" ".join(sentences))


def _collect_gaps(rows: SelectedRows) -> list[SourceGaps]:
    """List the gaps that make any row incomplete, in the order in which they were met."""
    # Rows without a time or a status were dropped before the other columns were read.
    candidates = list(rows.dropped)
    for source in SOURCES:
        candidates.append(SourceGaps(source, rows.required_gaps(source)))
    return [candidate for candidate in candidates if in_any_gap(candidate.gaps).any()]


def _advise_on_gaps(
    rows: SelectedRows, source_gaps: SourceGaps, options: Options, can_impute: bool
) -> list[str]:
    """Write the sentences that offer missing="drop", and missing="impute" if it would help."""
    source, gaps = source_gaps
    names = {name for name, flags in gaps.items() if flags.any()}
    in_outcome = names & rows.outcome_names
    stays_in_population = bool(in_outcome) and options.population == OBS
    models = "the outcome model" if stays_in_population else "every model"
    incomplete_rows = format_count(in_any_gap(gaps).sum(), "row")
    drop_advice = f"missing='drop' to exclude {incomplete_rows} from {models}"
    has_landmark = rows.trial_at_risk is not None
    if source == TRIAL and has_landmark and names <= set(rows.studies.surrogates):
        drop_advice = f"missing='drop' to use {incomplete_rows} only until the landmark"
    if not can_impute or in_outcome == names:
        sentences = [f"Fill them in, or pass {drop_advice}."]
    else:
        sentences = [
            f"Pass missing='impute' to fill them in by multiple imputation, or {drop_advice}."
        ]
        if in_outcome:
            sentences.append("The outcome itself is never imputed.")
    if stays_in_population:
        sentences.append("Rows that lack only the outcome stay in the target population.")
    return sentences


def _remain_with_landmark(
    rows: SelectedRows, source_gaps: SourceGaps, early_deaths: EarlyDeaths
) -> bool:
    """Tell whether any of a frame's gaps would still stop the analysis with the landmark."""
    source, gaps = source_gaps
    may_end_before_landmark = early_deaths.explained[source]
    for name, flags in gaps.items():
        # A landmark excludes the early observational rows, whatever they lack. The early trial
        # rows stay, and need everything except the surrogates.
        if source == OBS or name in rows.studies.surrogates:
            flags = flags & ~may_end_before_landmark
        if flags.any():
            return True
    return False
