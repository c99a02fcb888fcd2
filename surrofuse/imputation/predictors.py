"""Gather the imputation's predictors: every formula's terms, their columns, and any extras.

A factor is one expression of a formula, such as `log(x)`, and a term is a product of factors. A
source is the trial or the observational study. Rows are numbered among the analysed rows of both
sources, with the trial's first.
"""

import itertools

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import missing_or_infinite
from surrofuse.errors import FusionError
from surrofuse.formulas.factor import Factor, read_factor
from surrofuse.imputation.auxiliary import ExtraPredictors, auxiliary_column
from surrofuse.imputation.columns import ImputationColumn
from surrofuse.imputation.missing_cells import IncompleteAnalysis, TermSources, column_names
from surrofuse.imputation.sampler.inputs import IDENTITY_POWER, LOG_POWER, VariableScale
from surrofuse.imputation.starting_values import starting_values
from surrofuse.imputation.terms import FactorPredictors, PredictorTerm, with_lower_order_terms
from surrofuse.reading.missing.imputable import suits_imputation_model
from surrofuse.reading.subgroup_variable import MAX_DISCRETE_VALUES
from surrofuse.sources import SOURCES, TRIAL


class Predictors:
    """The imputation's predictors in both studies.

    Parameters
    ----------
    incomplete : IncompleteAnalysis
        The analysis, and its cells to impute.
    extras : ExtraPredictors
        The auxiliary columns and the subgroups.

    Attributes
    ----------
    rows : SelectedRows
        The analysed rows of each frame.
    outcome : Factor or None
        The left-hand side of the outcome formula, or None if the outcome is censored.
    columns : dict of ImputationColumn
        The columns that the terms use, and the auxiliary columns.
    scales : dict of VariableScale or None
        The scale of each column that can have an imputation model. None means categorical.
    terms : list of PredictorTerm
        The formulas' terms with their lower-order terms, and a main effect for each of `scales`.
    """

    def __init__(self, incomplete: IncompleteAnalysis, extras: ExtraPredictors) -> None:
        needs = incomplete.analysis_needs()
        self.rows = needs.rows
        self.outcome = needs.outcome
        self.studies = incomplete.studies
        self._auxiliary = extras.columns

        cells = dict(incomplete.cells)
        for name in extras.columns:
            cells |= self._read_auxiliary(name)
        start = starting_values(cells, needs)

        term_sources = self._with_subgroup_term(needs.terms, extras)
        factors = list(dict.fromkeys(itertools.chain.from_iterable(term_sources)))
        self.columns: dict[str, ImputationColumn] = {}
        for name in dict.fromkeys([*column_names(factors), *extras.columns]):
            if self.rows.columns[name]:  # An auxiliary column may have no value in either study.
                self.columns[name] = ImputationColumn.read(name, self.rows, cells, start)

        self._formula_factors = {
            factor: FactorPredictors(factor, self.columns, self._rows_using(factor, term_sources))
            for factor in factors
        }
        self.scales = {
            name: self._choose_scale(column)
            for name, column in self.columns.items()
            if self._can_have_model(column)
        }
        self.terms = self._collect_terms(term_sources)

    def term_name(self, term: PredictorTerm) -> str:
        """Return a term as the user wrote it, or the column's name for an added main effect."""
        names = []
        for predictors in term:
            if predictors in self._formula_factors.values():
                names.append(predictors.factor.code)
            else:
                names.append(predictors.factor.columns[0])
        return ":".join(names)

    def frame_positions(self, source: str, rows: Index) -> Index:
        """Convert the numbers of some analysed rows to their positions in the source's frame."""
        first_row = 0 if source == TRIAL else self.rows.count_kept(TRIAL)
        return np.flatnonzero(self.rows.kept[source])[rows - first_row]

    def _read_auxiliary(self, name: str) -> dict[tuple[str, str], Array]:
        """Add an auxiliary column to `rows`, and return flags for its missing cells.

        A source is skipped if a formula reads the column from it already, or if it has no value.
        """
        parts = self.rows.columns.setdefault(name, {})
        cells = {}
        for source in self.studies.sources_with(name):
            if source in parts:
                continue
            column = auxiliary_column(name, self.studies, source)
            kept = self.rows.kept[source]
            missing = missing_or_infinite(column) & kept
            if missing[kept].all():
                continue
            parts[source] = column
            if missing.any():
                cells[source, name] = missing
        return cells

    def _with_subgroup_term(self, terms: TermSources, extras: ExtraPredictors) -> TermSources:
        """Add any expression of subgroups as a term, and drop the terms that no source has."""
        terms = dict(terms)
        if isinstance(extras.grouping, Factor):
            sources = list(SOURCES)
            for name in extras.grouping.columns:
                sources = [source for source in sources if source in self.rows.columns[name]]
            terms[(extras.grouping,)] = tuple(sources)
        return {term: sources for term, sources in terms.items() if sources}

    def _rows_using(self, factor: Factor, term_sources: TermSources) -> Array:
        """Flag the rows of the sources in which some term needs a factor."""
        needed_in: list[str] = []
        for term, sources in term_sources.items():
            if factor in term:
                needed_in += sources
        row_sources = np.repeat(SOURCES, [self.rows.count_kept(source) for source in SOURCES])
        return np.isin(row_sources, needed_in)

    def _can_have_model(self, column: ImputationColumn) -> bool:
        """Say whether a column can be modelled, and can be a predictor in its own right.

        A column that still has missing values is in a term that handles them, such as
        `x.fillna(0)`. It predicts only through that term.
        """
        if column.name == self.studies.treatment:
            return False
        if (missing_or_infinite(column.series) & column.exists).any():
            if column.missing.any():
                raise FusionError(
                    f"Column {column.name!r} would be imputed in one frame but keep its missing "
                    "values in the other, because some terms fill those values themselves and "
                    "others do not. Fill them in the same way in every formula, or use the plain "
                    "column in every formula."
                )
            return False
        return suits_imputation_model(column.series)

    def _choose_scale(self, column: ImputationColumn) -> VariableScale | None:
        """Return the scale on which the formulas use a column, or None if it is categorical."""
        uses = [use for use in self._formula_factors.values() if column.name in use.columns]
        if not column.looks_continuous or any(use.treats_as_levels(column.name) for use in uses):
            return None
        transforms = [use.numeric.power_transform(column.name) for use in uses]
        return column.continuous_scale([transform for transform in transforms if transform])

    def _collect_terms(self, term_sources: TermSources) -> list[PredictorTerm]:
        """Return the formulas' terms, their lower-order terms, and the columns' main effects.

        The main effects let a column that appears only in `I(age > 60)`, for example, predict as a
        number too.
        """
        terms = []
        for term in term_sources:
            terms.append(tuple(self._formula_factors[factor] for factor in term))
        for name, scale in self.scales.items():
            column = self.columns[name]
            factor = self._main_effect(column, scale)
            if not self._is_in_a_formula(factor, column.exists):
                terms.append((FactorPredictors(factor, self.columns, column.exists),))
        for column in self._columns_with_logs():
            factor = self._log_factor(column)
            terms.append((FactorPredictors(factor, self.columns, column.exists),))
        return with_lower_order_terms(terms)

    def _columns_with_logs(self) -> list[ImputationColumn]:
        """Return the skewed columns that predict through their logs as well.

        A skewed column may be imputed on the log scale. It is then more nearly linear in the log of
        another skewed column, such as its own baseline value, than in that column itself.
        """
        continuous = {name: scale for name, scale in self.scales.items() if scale is not None}
        skewed = [self.columns[name] for name in continuous if self.columns[name].is_skewed]
        imputed = {column.name for column in skewed if column.missing.any()}
        return [
            column
            for column in skewed
            if continuous[column.name].power == IDENTITY_POWER and imputed - {column.name}
        ]

    def _log_factor(self, column: ImputationColumn) -> Factor:
        """Return a column's log. If it has zeros, a tenth of its typical value is added first."""
        shift = 0.0
        if column.distinct[0] == 0:
            shift = float(np.median(column.distinct)) / 10
        code = f"np.log(Q({column.name!r}) + {shift!r})"
        return read_factor(code, {}, self.studies.column_names, ())

    def _main_effect(self, column: ImputationColumn, scale: VariableScale | None) -> Factor:
        """Return the factor that is a column on its own scale."""
        code = f"Q({column.name!r})"
        is_auxiliary_number = column.name in self._auxiliary and column.is_numeric
        if scale is not None and scale.power != IDENTITY_POWER:
            function = "log" if scale.power == LOG_POWER else "sqrt"
            code = f"np.{function}({code} + {scale.shift!r})"
        elif is_auxiliary_number and len(column.distinct) <= MAX_DISCRETE_VALUES:
            # `subgroups()` would take such a column as categorical, so the imputation does too.
            code = f"C({code})"
        return read_factor(code, {}, self.studies.column_names, ())

    def _is_in_a_formula(self, factor: Factor, rows: Array) -> bool:
        """Say whether a formula has the same factor already, in exactly the flagged rows."""
        return any(
            predictors.factor.rewritten_code == factor.rewritten_code
            and (predictors.exists == rows).all()
            for predictors in self._formula_factors.values()
        )
