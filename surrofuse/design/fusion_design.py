"""`FusionDesign`, the public class that holds the trial and the observational study.

The class checks the user's data frames and the roles of their columns. It keeps the result in a
`Studies` object, which is what the rest of the package reads.

A source is one of the two studies, `TRIAL` or `OBS`. The public argument `source=` is different:
it names the indicator column G, which is 1 on the trial's rows and 0 on the others.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arguments import check_keywords
from surrofuse.arrays import Array
from surrofuse.design.baseline import BaselineRequest
from surrofuse.design.baseline_columns import choose_columns, read_column_names
from surrofuse.design.baseline_table import BaselineTable
from surrofuse.design.columns import standardise
from surrofuse.design.fingerprint import Fingerprint
from surrofuse.design.frames import absent_column_error, checked_copy
from surrofuse.design.spelling import match_spelling
from surrofuse.design.stray_rows import check_no_stray_rows
from surrofuse.design.studies import Studies
from surrofuse.design.treatment import code_treatment
from surrofuse.design.wording import Wording
from surrofuse.errors import SOURCE_NAMES, FusionError, format_count, format_values
from surrofuse.sources import OBS, TRIAL


class FusionDesign:
    """A randomized trial and an observational study, stacked with the indicator G.

    The design does not name an outcome. Each estimator names one in a formula, so one design can
    be used for many outcomes. Both frames are copied, and neither is ever changed.

    Parameters
    ----------
    rct, obs : DataFrame
        The trial and the observational study, as pandas or polars frames. For `SurrogateIndex` and
        for two options of `TMLE`, `obs` may lack the treatment column or one of the arms.
    treatment : str
        The treatment column. In formulas it is 1 for treated and 0 for control.
    surrogates : str or list of str
        The short-term outcomes, measured after treatment in both studies. The list may be empty
        only for `TMLE(target_on="trial")`.
    source : str, default "g"
        The name of the indicator, which is 1 on trial rows and 0 on observational rows.
    treated : scalar, optional
        The treated arm's label. It is needed unless the treatment is 0/1 or True/False.
    cluster : str, optional
        A column of cluster labels. A label that occurs in both frames is one cluster.
    control : scalar, optional
        The control arm's label. If there are more than two arms, `treated` and `control` choose
        the two to compare, and the rows of the other arms are excluded. A known propensity score
        is then the probability of the treated arm, given that a participant is in one of the two.
    weights : str, optional
        A column of sampling weights. They are scaled to a mean of 1 in each frame, and are then
        used in every fit and every sum. The rows of a frame without the column have weight 1.
    labels : dict, optional
        A label for each column, to be shown in Table 1, the figures, the subgroups and the report.
        You can pass pyreadstat's `column_names_to_labels`. Empty labels, and the labels of unused
        columns, are ignored. Summaries and formulas use the columns' names.
    time_unit : str, optional
        The unit of a censored outcome's times, such as "days", for the same tables and figures.

    Attributes
    ----------
    treatment : str
        The name of the treatment column.
    surrogates : tuple of str
        The names of the surrogates.
    source : str
        The name of the indicator.
    treated : scalar or None
        The treated arm's label, if it was given.
    cluster : str or None
        The name of the column of cluster labels.
    control : scalar or None
        The control arm's label, if it was given.
    weights : str or None
        The name of the column of sampling weights.
    labels : dict or None
        The columns' labels, as they were given.
    time_unit : str or None
        The unit of the times.
    n_rct : int
        The number of trial rows, without those of any excluded arm.
    n_obs : int
        The number of observational rows, without those of any excluded arm.

    Examples
    --------
    >>> import surrofuse as sf
    >>> rct, obs = sf.simulation.paper_case(1).draw(n_rct=200, n_obs=500, seed=1)
    >>> sf.FusionDesign(rct, obs, treatment="t", surrogates="s")
    FusionDesign(treatment='t', surrogates=['s'], source='g')
      trial:         200 rows (... treated, ... control)
      observational: 500 rows (... treated, ... control)
    """

    @check_keywords
    def __init__(
        self,
        rct: Any,
        obs: Any,
        *,
        treatment: str,
        surrogates: str | Sequence[str],
        source: str = "g",
        treated: Any = None,
        cluster: str | None = None,
        control: Any = None,
        weights: str | None = None,
        labels: Mapping[str, str | None] | None = None,
        time_unit: str | None = None,
    ) -> None:
        if isinstance(surrogates, str) or not isinstance(surrogates, Iterable):
            surrogates = [surrogates]
        self.surrogates: tuple[Any, ...] = tuple(surrogates)
        self.treatment = treatment
        self.source = source
        self.treated = treated
        self.cluster = cluster
        self.control = control
        self.weights = weights
        self._check_names()

        frames = {TRIAL: checked_copy(rct, "trial"), OBS: checked_copy(obs, "observational")}
        # One name can be encoded in several ways, so all names take the trial frame's spelling.
        frames[OBS].columns = [match_spelling(name, frames[TRIAL].columns) for name in frames[OBS]]
        columns = [*frames[TRIAL], *frames[OBS]]
        studies = Studies(
            frames=frames,
            index=pd.RangeIndex(len(frames[TRIAL]) + len(frames[OBS])),
            treatment=match_spelling(treatment, columns),
            surrogates=tuple(match_spelling(name, columns) for name in self.surrogates),
            study_indicator=source,
            cluster=match_spelling(cluster, columns),
            fingerprint=Fingerprint(frames),
            weights=match_spelling(weights, columns),
            wording=Wording.from_arguments(labels, time_unit, columns),
        )
        self.labels = None if labels is None else dict(labels)
        self.time_unit = time_unit

        _check_columns(studies)
        studies = _with_coded_treatment(studies, treated, control)
        studies = studies.without_other_arms()
        self._studies = _with_checked_weights(studies)
        self.n_rct, self.n_obs = self._studies.sizes

    @classmethod
    @check_keywords
    def from_stacked(
        cls,
        data: Any,
        *,
        treatment: str,
        surrogates: str | Sequence[str],
        source: str = "g",
        treated: Any = None,
        cluster: str | None = None,
        control: Any = None,
        weights: str | None = None,
        labels: Mapping[str, str | None] | None = None,
        time_unit: str | None = None,
    ) -> FusionDesign:
        """Make a design from one frame that already has the indicator.

        Parameters
        ----------
        data : DataFrame
            The rows of both studies. They keep their index labels in the design's `data` and in a
            result's `influence`.
        treatment, surrogates, source, treated, cluster, control, weights, labels, time_unit
            As for `FusionDesign`. The `source` column is 1 or True on trial rows.

        Returns
        -------
        FusionDesign

        Raises
        ------
        FusionError
            If the indicator is not 0 or 1 in every row, or if the rows of either study fail the
            checks of `FusionDesign`.
        """
        data = checked_copy(data, "stacked")
        in_trial = _read_indicator(data, source)
        rct = data[in_trial]
        obs = data[~in_trial]
        if isinstance(weights, str) and weights in data and data[weights].notna().any():
            # Stacking leaves the weights missing on all the rows of a study that has none.
            if rct[weights].isna().all():
                rct = rct.drop(columns=weights)
            if obs[weights].isna().all():
                obs = obs.drop(columns=weights)
        design = cls(
            rct,
            obs,
            treatment=treatment,
            surrogates=surrogates,
            source=source,
            treated=treated,
            cluster=cluster,
            control=control,
            weights=weights,
            labels=labels,
            time_unit=time_unit,
        )
        # So far, the design's index holds the positions of the rows that it has kept.
        index = rct.index.append(obs.index)[design._studies.index]
        design._studies = replace(design._studies, index=index)
        return design

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the stacked frame: the trial's rows first, with the treatment as 0/1."""
        return self._studies.stacked()

    @check_keywords
    def baseline_table(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        categorical: str | Sequence[str] | None = None,
        nonnormal: str | Sequence[str] | None = None,
    ) -> BaselineTable:
        """Make Table 1, which describes each study and arm and compares the two studies.

        A numeric column gets its mean and SD, or its median and quartiles if its absolute skewness
        is above 1. A categorical column, or a numeric column with up to 5 distinct values, gets
        counts and percentages. The studies are compared by the standardised mean difference.

        All statistics except the counts use the sampling weights. No statistic is shown for a group
        that has fewer than 5 values of a column.

        Parameters
        ----------
        columns : str or list of str, optional
            The columns to describe. The default is the columns that both frames have, except for
            identifiers, dates and free text. A note then names each column that is left out, with
            the reason.
        categorical : str or list of str, optional
            Columns that get counts and percentages, even if they hold numbers.
        nonnormal : str or list of str, optional
            Columns that get their median and quartiles, even if they are not skewed.

        Returns
        -------
        BaselineTable
            A printable table. It has the numbers in `table`, and the methods `as_html` and
            `as_latex`.

        Raises
        ------
        FusionError
            If a column that is named is absent, holds dates, or holds numbers stored as text.

        Examples
        --------
        >>> import surrofuse as sf
        >>> rct, obs = sf.simulation.synthetic_kidney_study(seed=1)
        >>> design = sf.FusionDesign(rct, obs, treatment="treated", surrogates="proteinuria_change")
        >>> design.baseline_table(["age", "sex"])
                              Characteristics of the two studies
        ==============================================================================
                   Trial, treated  Trial, control  Obs., treated  Obs., control    SMD
        ------------------------------------------------------------------------------
        n                      30              30             91            456
        age            38.4 (6.9)      37.7 (7.4)    40.8 (10.2)     39.4 (9.7)  -0.18
        sex
          female       15 (50.0%)      11 (36.7%)     45 (49.5%)    217 (47.6%)  -0.09
          male         15 (50.0%)      19 (63.3%)     46 (50.5%)    239 (52.4%)   0.09
        ==============================================================================
        <BLANKLINE>
        Notes:
        [1] Values are mean (SD) or count (% of those with a value). SMD is the
            standardized mean difference, trial minus observational study (Obs.), with
            the arms combined.
        """
        studies = self._studies
        categorical = read_column_names(studies, "categorical", categorical)
        nonnormal = read_column_names(studies, "nonnormal", nonnormal)
        names, skipped = choose_columns(studies, columns, categorical, nonnormal)
        request = BaselineRequest(names, categorical, nonnormal)
        if columns is None:
            # The user has not chosen these columns, so rare phrases in them may identify a patient.
            request = replace(request, unreviewed=set(names) - set(categorical))
        return BaselineTable(studies, request, skipped)

    def __repr__(self) -> str:
        arguments = [
            f"treatment={self.treatment!r}",
            f"surrogates={list(self.surrogates)!r}",
            f"source={self.source!r}",
        ]
        for option in ("treated", "control", "cluster", "weights"):
            value = getattr(self, option)
            if value is not None:
                arguments.append(f"{option}={value!r}")
        lines = [f"FusionDesign({', '.join(arguments)})"]
        for source, frame in self._studies.frames.items():
            heading = f"{SOURCE_NAMES[source]}:"
            arm_sizes = _describe_arm_sizes(self._studies.arms.get(source))
            lines.append(f"  {heading:<14} {format_count(len(frame), 'row')} ({arm_sizes})")
        return "\n".join(lines)

    def _check_names(self) -> None:
        """Raise an error if a column is not named by a string, or has two of the main roles."""
        required = [self.treatment, *self.surrogates, self.source]
        optional = [name for name in (self.cluster, self.weights) if name is not None]
        for name in required + optional:
            if isinstance(name, Integral):
                raise FusionError(
                    f"Column names must be text, but {name!r} is a number. Rename the columns in "
                    "both frames, for example with frame.rename(columns=str), and pass the new "
                    "name."
                )
            if not isinstance(name, str):
                raise FusionError(
                    "treatment, surrogates, source, cluster and weights take column names, not "
                    f"{type(name).__name__} objects. Add the values to the frames as a column, and "
                    "pass its name."
                )
            if required.count(name) > 1:
                raise FusionError(
                    f"Column {name!r} is named twice among the treatment, the surrogates and the "
                    "source indicator. Each of these needs a separate column. You can rename the "
                    "indicator with source=."
                )


def unwrap_design(design: Any) -> Studies:
    """Return the `Studies` inside a design. Raise an error if the argument is not a design."""
    if not isinstance(design, FusionDesign):
        raise FusionError(
            f"The first argument is a {type(design).__name__}, not a design. Make one with "
            "FusionDesign(rct, obs, ...) or FusionDesign.from_stacked(data, ...)."
        )
    return design._studies


def wrap_in_design(studies: Studies) -> FusionDesign:
    """Wrap studies that have already been checked in a design, without checking them again."""
    design = object.__new__(FusionDesign)
    design._studies = studies
    design.n_rct, design.n_obs = studies.sizes
    design.treatment = studies.treatment
    design.surrogates = studies.surrogates
    design.source = studies.study_indicator
    design.cluster = studies.cluster
    design.weights = studies.weights
    if studies.arm_labels == (1, 0):
        # This is the default coding, for which a user names no arm.
        design.treated = None
        design.control = None
    else:
        design.treated, design.control = studies.arm_labels
    design.labels = dict(studies.wording.labels) or None
    design.time_unit = studies.wording.time_unit
    return design


def _read_indicator(data: pd.DataFrame, name: Any) -> Array:
    """Check the indicator column of a stacked frame, and return a mask of the trial's rows."""
    if not isinstance(name, str) or name not in data:
        raise absent_column_error(str(name), data, "stacked", "Name the indicator with source=.")
    indicator = standardise(data[name], "stacked")
    invalid = ~indicator.isin([0, 1])
    if invalid.any():
        raise FusionError(
            f"Source indicator {name!r} has {format_values(indicator[invalid].unique())} in "
            f"{format_count(invalid.sum(), 'row')} of the stacked frame. Code it as 1 on trial "
            "rows and 0 on observational rows, and drop any empty rows."
        )
    return indicator.isin([1]).to_numpy()


def _check_columns(studies: Studies) -> None:
    """Raise an error if a frame lacks a column that it needs, or has a row of units or totals."""
    studies.require_column(studies.treatment, TRIAL)
    for source, frame in studies.frames.items():
        _check_existing_indicator(studies, source)
        for name in studies.surrogates:
            studies.require_column(name, source)
        check_no_stray_rows(frame, SOURCE_NAMES[source], (studies.treatment, *studies.surrogates))
        if studies.cluster is not None:
            advice = "If that study has no clusters, give each row its own label."
            studies.require_column(studies.cluster, source, advice)


def _check_existing_indicator(studies: Studies, source: str) -> None:
    """Raise an error if a frame has a column with the indicator's name but with other values."""
    name = studies.study_indicator
    if name not in studies.frames[source]:
        return
    expected = int(source == TRIAL)
    differs = ~studies.column(name, source).isin([expected])
    if differs.any():
        raise FusionError(
            f"The {SOURCE_NAMES[source]} frame has a column {name!r} that differs from the source "
            f"indicator of that name in {format_count(differs.sum(), 'row')}. Rename the column, "
            "or give the indicator another name, such as source='in_trial'."
        )


def _with_coded_treatment(studies: Studies, treated: Any, control: Any) -> Studies:
    """Return the studies with the treatment coded as 0/1, and with the two arms' labels."""
    name = studies.treatment
    parts = {source: studies.column(name, source) for source in studies.sources_with(name)}
    arms, arm_labels = code_treatment(name, parts, treated, control)
    return replace(studies, arms=arms, arm_labels=arm_labels)


def _with_checked_weights(studies: Studies) -> Studies:
    """Check any sampling weights, and return the studies with a note on how they are used."""
    name = studies.weights
    if name is None:
        return studies
    if not studies.sources_with(name):
        # Neither frame has the column, so this call raises an error.
        studies.require_column(name, OBS, "At least one frame must have the weights.")

    sentences = [f"Every model and estimate uses the sampling weights {name!r}."]
    for source, source_name in SOURCE_NAMES.items():
        if name not in studies.frames[source]:
            sentences.append(
                f"The {source_name} frame has no such column, so its rows have weight 1."
            )
            continue
        # Reading the weights raises an error if they are not valid sampling weights.
        n_zero = np.count_nonzero(studies.row_weights(source) == 0)
        if n_zero:
            sentences.append(
                f"Excluded {format_count(n_zero, source_name + ' row')} with a weight of zero."
            )
    return replace(studies, notes=(*studies.notes, " ".join(sentences)))


def _describe_arm_sizes(treatment: pd.Series | None) -> str:
    """Count the rows of each arm in a study's 0/1 treatment, as in '30 treated, 28 control'."""
    if treatment is None or treatment.isna().all():
        return "treatment not recorded"
    text = f"{(treatment == 1).sum():,} treated, {(treatment == 0).sum():,} control"
    if treatment.isna().any():
        text += f", {treatment.isna().sum():,} missing"
    return text
