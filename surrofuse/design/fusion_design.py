"""The two studies, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arguments import known_keywords
from surrofuse.design.baseline import Request
from surrofuse.design.baseline_columns import chosen_columns, named_columns
from surrofuse.design.baseline_table import BaselineTable
from surrofuse.design.columns import standardise
from surrofuse.design.fingerprint import Origin
from surrofuse.design.frames import absent_column, own_copy
from surrofuse.design.spelling import spelling_in
from surrofuse.design.stray_rows import refuse_stray_rows
from surrofuse.design.studies import Studies
from surrofuse.design.treatment import code_treatment
from surrofuse.design.wording import Wording
from surrofuse.errors import SOURCE_NAMES, FusionError, count, listing
from surrofuse.sources import OBS, TRIAL


class FusionDesign:
    """A randomized trial and an observational study, stacked with the indicator G.

    The design holds no outcome: each estimator names its own in a formula, so one design
    serves many endpoints. Both frames are copied, and neither is ever changed.

    Parameters
    ----------
    rct, obs : DataFrame
        The trial and the observational study, as pandas or polars frames. `obs` may lack
        the treatment or an arm, for `SurrogateIndex` and for two options of `TMLE`.
    treatment : str
        The treatment column. Formulas see it as 1 for treated and 0 for control.
    surrogates : str or list of str
        The short-term outcomes, measured after treatment in both studies. Only
        `TMLE(target_on="trial")` can do with an empty list.
    source : str, default "g"
        The name of the indicator, which is 1 on trial rows.
    treated : scalar, optional
        The treated arm's label. Needed unless the treatment is 0/1 or True/False.
    cluster : str, optional
        A column of cluster labels. A label that occurs in both frames is one cluster.
    control : scalar, optional
        The control arm's label. With `treated` it picks two arms of several, and the other rows
        are set aside. A known propensity is then the chance of the treated arm, given one of the
        two.
    weights : str, optional
        A column of sampling weights. They enter every fit and every sum, after each frame's are
        scaled to a mean of 1. A frame without the column has weight 1.
    labels : dict, optional
        What Table 1, the figures, subgroups and the report call each column, such as pyreadstat's
        `column_names_to_labels`. Blank labels and unused columns are passed over. Summaries and
        formulas keep the columns' own names.
    time_unit : str, optional
        The unit of a censored outcome's times, such as "days", for the same tables and figures.

    Attributes
    ----------
    treatment, surrogates, source, treated, cluster, control, weights, labels, time_unit
        As given, with `surrogates` as a tuple.
    n_rct, n_obs : int
        The rows of each frame, less any that were set aside.

    Examples
    --------
    >>> import surrofuse as sf
    >>> rct, obs = sf.simulation.paper_case(1).draw(n_rct=200, n_obs=500, seed=1)
    >>> sf.FusionDesign(rct, obs, treatment="t", surrogates="s")
    FusionDesign(treatment='t', surrogates=['s'], source='g')
      trial:         200 rows (... treated, ... control)
      observational: 500 rows (... treated, ... control)
    """

    @known_keywords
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
        several = isinstance(surrogates, Iterable) and not isinstance(surrogates, str)
        self.surrogates: tuple[Any, ...] = tuple(surrogates) if several else (surrogates,)
        self.treatment = treatment
        self.source = source
        self.treated = treated
        self.cluster = cluster
        self.control = control
        self.weights = weights
        self._check_names()

        frames = {TRIAL: own_copy(rct, "trial"), OBS: own_copy(obs, "observational")}
        index = pd.RangeIndex(sum(map(len, frames.values())))
        frames[OBS].columns = [spelling_in(n, frames[TRIAL].columns) for n in frames[OBS]]
        names = [*frames[TRIAL], *frames[OBS]]
        treatment, cluster = spelling_in(treatment, names), spelling_in(cluster, names)
        surrogates = tuple(spelling_in(name, names) for name in self.surrogates)
        roles = treatment, surrogates, source, cluster, Origin(frames), spelling_in(weights, names)
        studies = Studies(frames, index, *roles, wording=Wording.read(labels, time_unit, names))
        self.labels, self.time_unit = None if labels is None else dict(labels), time_unit
        studies.require(treatment, TRIAL)
        for part in frames:
            _check_indicator(studies, part)
            for name in surrogates:
                studies.require(name, part)
            refuse_stray_rows(frames[part], SOURCE_NAMES[part], (treatment, *surrogates))
            if cluster is not None:
                studies.require(
                    cluster, part, "If that study has no clusters, give each row its own label."
                )
        raw = {part: studies.column(treatment, part) for part in studies.sources_with(treatment)}
        arms, arm_labels = code_treatment(treatment, raw, treated, control)
        studies = replace(studies, arms=arms, labels=arm_labels)
        self._studies = _with_checked_weights(studies.without_other_arms())
        self.n_rct, self.n_obs = self._studies.sizes

    @classmethod
    @known_keywords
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
            Both studies. Its rows keep their index labels in `data` and in `influence`.
        treatment, surrogates, source, treated, cluster, control, weights, labels, time_unit
            As for `FusionDesign`. The `source` column is 1 or True on trial rows.

        Returns
        -------
        FusionDesign

        Raises
        ------
        FusionError
            If the indicator is not 0 or 1 in every row, or `FusionDesign` would refuse the frames.
        """
        data = own_copy(data, "stacked")
        if not isinstance(source, str) or source not in data:
            raise absent_column(str(source), data, "stacked", "Name the indicator with source=.")
        indicator = standardise(data[source], "stacked")
        in_trial = indicator.isin([1]).to_numpy()
        other = ~indicator.isin([0, 1])
        if other.any():
            raise FusionError(
                f"Source indicator {source!r} has {listing(indicator[other].unique())} in "
                f"{count(other.sum(), 'row')} of the stacked frame. Code it as 1 on trial rows "
                "and 0 on observational rows, and drop any empty rows."
            )
        rct, obs = data[in_trial], data[~in_trial]
        if isinstance(weights, str) and weights in data and data[weights].notna().any():
            # Stacking leaves the weights blank on all the rows of a study that has none.
            rct, obs = (
                f if f[weights].notna().any() else f.drop(columns=weights) for f in (rct, obs)
            )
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
        index = rct.index.append(obs.index)[design._studies.index]
        design._studies = replace(design._studies, index=index)
        return design

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the stacked frame: the trial's rows first, with the treatment as 0/1."""
        return self._studies.stacked()

    @known_keywords
    def baseline_table(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        categorical: str | Sequence[str] | None = None,
        nonnormal: str | Sequence[str] | None = None,
    ) -> BaselineTable:
        """Table 1: each study and arm, with the standardised difference between the studies.

        A number gets its mean and SD, or its median and quartiles if its skewness is past 1.
        Levels, and numbers with up to 5 values, get counts and percentages. Weights are respected.
        A group with fewer than 5 values of a column shows none.

        Parameters
        ----------
        columns : str or list of str, optional
            By default those that both frames have, without identifiers, dates and free text. A
            note names each column that is left out, with the reason.
        categorical : str or list of str, optional
            Columns that get counts, whatever they hold.
        nonnormal : str or list of str, optional
            Columns that get their median and quartiles.

        Returns
        -------
        BaselineTable
            It prints, and has `table`, `as_html` and `as_latex`.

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
            standardised mean difference, trial less observational study (Obs.), over
            both arms.
        """
        studies = self._studies
        counted = named_columns(studies, "categorical", categorical)
        skewed = named_columns(studies, "nonnormal", nonnormal)
        names, skipped = chosen_columns(studies, columns, counted, skewed)
        request = Request(names, counted, skewed)
        if columns is None:
            request = replace(request, unreviewed=set(names) - set(counted))
        return BaselineTable(studies, request, skipped)

    def __repr__(self) -> str:
        options = {key: getattr(self, key) for key in ("treated", "control", "cluster", "weights")}
        extra = "".join(f", {key}={value!r}" for key, value in options.items() if value is not None)
        lines = [
            f"FusionDesign(treatment={self.treatment!r}, surrogates={list(self.surrogates)!r}, "
            f"source={self.source!r}{extra})"
        ]
        for part, frame in self._studies.frames.items():
            arms = "treatment not recorded"
            coded = self._studies.arms.get(part)
            if coded is not None and coded.notna().any():
                arms = f"{(coded == 1).sum():,} treated, {(coded == 0).sum():,} control"
                arms += f", {coded.isna().sum():,} missing" if coded.isna().any() else ""
            lines.append(f"  {SOURCE_NAMES[part] + ':':<14} {count(len(frame), 'row')} ({arms})")
        return "\n".join(lines)

    def _check_names(self) -> None:
        names = [self.treatment, *self.surrogates, self.source]
        for name in [*names, *(name for name in (self.cluster, self.weights) if name is not None)]:
            if isinstance(name, Integral):
                raise FusionError(
                    f"Columns are named by text here, and {name!r} is a number. Rename them in "
                    "both frames, as frame.rename(columns=str) does, and pass the new name."
                )
            if not isinstance(name, str):
                raise FusionError(
                    "treatment, surrogates, source, cluster and weights take column names, not "
                    f"{type(name).__name__} objects. Put the values in the frames and name them."
                )
            if names.count(name) > 1:
                raise FusionError(
                    f"Column {name!r} is named twice among the treatment, the surrogates and the "
                    "source indicator. Give each its own column; source= renames the indicator."
                )


def studies_of(design: Any) -> Studies:
    """What a design holds, for the layers above."""
    if not isinstance(design, FusionDesign):
        raise FusionError(
            f"The first argument is a {type(design).__name__}, not a design. Make one with "
            "FusionDesign(rct, obs, ...) or FusionDesign.from_stacked(data, ...)."
        )
    return design._studies


def design_of(studies: Studies) -> FusionDesign:
    """The design that holds frames which have been checked already."""
    design = object.__new__(FusionDesign)
    design._studies, (design.n_rct, design.n_obs) = studies, studies.sizes
    for role in ("treatment", "surrogates", "source", "cluster", "weights"):
        setattr(design, role, getattr(studies, role))
    design.treated, design.control = (None, None) if studies.labels == (1, 0) else studies.labels
    design.labels, design.time_unit = (
        dict(studies.wording.labels) or None,
        studies.wording.time_unit,
    )
    return design


def _with_checked_weights(studies: Studies) -> Studies:
    """Refuse weights that are no sampling weights, and say which frames have them."""
    if (name := studies.weights) is None:
        return studies
    if not studies.sources_with(name):
        studies.require(name, OBS, "At least one frame must have the weights.")
    parts = []
    for source, where in SOURCE_NAMES.items():
        weights = studies.row_weights(source)
        if name not in studies.frames[source]:
            parts.append(f"The {where} frame has no such column, so its rows have weight 1.")
        elif zeros := np.count_nonzero(weights == 0):
            parts.append(f"Left out {count(zeros, where + ' row')} of weight zero.")
    note = " ".join([f"Every fit and sum uses the sampling weights {name!r}.", *parts])
    return replace(studies, notes=(*studies.notes, note))


def _check_indicator(studies: Studies, part: str) -> None:
    """Allow a column named like the indicator only if it already is the indicator."""
    if studies.source in studies.frames[part]:
        differs = ~studies.column(studies.source, part).isin([int(part == TRIAL)])
        if differs.any():
            raise FusionError(
                f"The {SOURCE_NAMES[part]} frame has a column {studies.source!r} that differs "
                f"from the source indicator of that name in {count(differs.sum(), 'row')}. "
                "Rename the column, or name the indicator otherwise with source='in_trial'."
            )
