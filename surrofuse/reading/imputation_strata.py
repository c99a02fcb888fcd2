"""Set up the imputation of each study and arm, with all that the analysis knows of its rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import spelled, unusable
from surrofuse.errors import SOURCE_NAMES, Doubt, InputWarning, count, plain
from surrofuse.fitting.problem import Problem
from surrofuse.formulas.candidates import NumericFactor
from surrofuse.formulas.factor import Factor, read_factor
from surrofuse.models.imputation_data import Outcome, Scale, Stratum
from surrofuse.models.posterior import NORMAL
from surrofuse.reading.auxiliary import Extras, auxiliary_column
from surrofuse.reading.grouping import MOST_VALUES
from surrofuse.reading.imputation import Gaps, arms_of, can_be_modelled
from surrofuse.reading.imputation_columns import (
    Block,
    Column,
    Product,
    predictors_at,
    with_margins,
)
from surrofuse.reading.imputation_outcomes import design_predictors, modelled, outcomes_of
from surrofuse.reading.selected_rows import SOURCES
from surrofuse.reading.starting_values import starting_values

SPARE_ROWS = 10
"""How many more observed rows than predictors an arm needs for models of its own."""
BY_CHANCE = 1e-4
"""A level whose rows would all be blank less often than this by chance is blank by design. It is
small because every level of every column is looked at."""


@dataclass(frozen=True)
class Part:
    """A stratum, and where its draws belong."""

    source: str
    rows: Index
    columns: tuple[Column, ...]
    stratum: Stratum


class Strata:
    """The parts of the studies that are imputed apart, with what to say of them.

    A model that the arms shared would pull them together, and one that the studies shared would
    carry the observational study's confounding into the trial.

    Parameters
    ----------
    gaps : Gaps
    problem : Problem
        That of any completed data, for its outcomes, weights and clusters.
    extras : Extras
    """

    def __init__(self, gaps: Gaps, problem: Problem, extras: Extras) -> None:
        self.gaps, self.problem, self.extras = gaps, problem, extras
        self.rows, terms, self.outcome = gaps.needs()
        terms, cells = dict(terms), dict(gaps.cells)
        for name in extras.columns:
            for source in self._read_auxiliary(name):
                if (blank := unusable(self.rows.columns[name][source]) & self._kept(source)).any():
                    cells[source, name] = blank
        start = starting_values(cells, self.rows, terms, self.outcome)
        if isinstance(extras.grouping, Factor):
            having = (
                s
                for s in SOURCES
                if all(s in self.rows.columns[n] for n in extras.grouping.columns)
            )
            terms[extras.grouping,] = tuple(having)
        names = dict.fromkeys(
            [*(n for term in terms for f in term for n in f.columns), *extras.columns]
        )
        self.columns = {
            name: Column.read(name, self.rows, cells, start)
            for name in names
            if self.rows.columns.get(name)
        }
        sources: dict[Factor, set[str]] = {}
        for term, own in terms.items():
            for factor in term:
                sources.setdefault(factor, set()).update(own)
        in_source = {"rct": problem.sample.in_trial, "obs": ~problem.sample.in_trial}
        self.blocks = {
            factor: Block(factor, self.columns, np.any([in_source[s] for s in own], axis=0))
            for factor, own in sources.items()
            if own
        }
        self.products = [tuple(self.blocks[f] for f in term) for term, own in terms.items() if own]
        self.scales: dict[str, Scale | None] = {}
        for column in self.columns.values():
            self._add_column(column)
        self.products = with_margins(self.products)
        self.doubts = list[Doubt]()
        self.predictors = dict[str, tuple[str, ...]]()
        self.shared_arms = list[str]()
        self.parts = [
            part
            for s in SOURCES
            if any(s == own for own, _ in gaps.cells)
            for part in self._parts(s)
        ]

    def cells_of(
        self, part: Part, imputed: Sequence[Array]
    ) -> Iterator[tuple[tuple[str, str], Index, Array]]:
        """Each imputed column's key, which of its gaps are in a part, and what goes in them."""
        everyone = self.problem.sample.rows(part.source)
        in_frame = np.flatnonzero(self._kept(part.source))
        for column, values in zip(part.columns, imputed, strict=True):
            if (key := (part.source, column.name)) not in self.gaps.cells:
                continue
            if not column.is_number:  # a label is kept as a row of that frame which has it
                donors = np.flatnonzero(column.observed[everyone])
                labels, first = np.unique(column.numbers[everyone[donors]], return_index=True)
                values = in_frame[donors[first]][np.searchsorted(labels, values)]
            gaps = everyone[column.missing[everyone]]
            yield key, np.searchsorted(gaps, part.rows[column.missing[part.rows]]), values

    def _kept(self, source: str) -> Array:
        return self.rows.kept[source]

    def _read_auxiliary(self, name: str) -> Iterator[str]:
        """Take in a column from each source that has some of it, and no formula reads it from."""
        parts = self.rows.columns.setdefault(name, {})
        for source in (s for s in self.gaps.studies.sources_with(name) if s not in parts):
            column = auxiliary_column(name, self.gaps.studies, source)
            if not unusable(column)[self._kept(source)].all():
                parts[source] = column
                yield source

    def _add_column(self, column: Column) -> None:
        """Choose its scale, and make it a predictor on that scale, whatever terms it is in."""
        name, studies = column.name, self.gaps.studies
        blank = unusable(column.series) & column.exists  # those that a term deals with
        if name == studies.treatment or blank.any() or not can_be_modelled(column.series):
            return
        scale = self.scales[name] = column.scale(
            [b for b in self.blocks.values() if name in b.columns]
        )
        code = f"Q({name!r})"
        if scale is not None and scale.power != 1:
            code = f"np.{'sqrt' if scale.power else 'log'}({code} + {scale.shift!r})"
        elif (
            column.is_number and name in self.extras.columns and len(column.distinct) <= MOST_VALUES
        ):
            code = f"C({code})"
        own = read_factor(code, {}, studies.names, ())
        if not any(
            b.factor.source == own.source and (b.exists == column.exists).all()
            for b in self.blocks.values()
        ):
            self.products.append((Block(own, self.columns, column.exists),))

    def _parts(self, source: str) -> Iterator[Part]:
        sample = self.problem.sample
        place = self._kept(source).cumsum() - 1 + (0 if source == "rct" else sample.n_rct)
        arms = [place[own] for own in arms_of(self.rows, source, self.gaps.options).values()]
        everyone = sample.rows(source)
        products = [p for p in self.products if all(b.exists[everyone].any() for b in p)]
        imputed = [self.columns[name] for own, name in self.gaps.cells if own == source]
        for block in (b for p in products for b in p if not b.can_vary):
            if any(column.missing[everyone].any() for column in block.columns.values()):
                products = [product for product in products if block not in product]
                self.doubts.append(_not_compatible(block.factor))
        untreated = (p for p in products if not any(self.problem.treatment in b.columns for b in p))
        width = sum(np.prod([b.numeric.values.shape[1] for b in product]) for product in untreated)
        fewest = min(column.observed[arm].sum() for column in imputed for arm in arms)
        if shared := len(arms) > 1 and fewest < width + SPARE_ROWS:
            self.shared_arms.append(source)
        names = [":".join(map(self._name_of, product)) for product in products]
        for rows in [everyone] if shared else arms:
            if any(column.missing[rows].any() for column in imputed):
                self.doubts += self._skipped(source, rows, imputed)
                yield self._part(source, rows, products, shared, names)
        self.predictors[source] = tuple(dict.fromkeys(names))

    def _name_of(self, block: Block) -> str:
        return block.factor.code if block in self.blocks.values() else block.factor.columns[0]

    def _part(
        self, source: str, rows: Index, products: list[Product], shared: bool, names: list[str]
    ) -> Part:
        sample = self.problem.sample
        incomplete = [column for column in self.columns.values() if column.missing[rows].any()]
        for column in incomplete:
            if (source, column.name) not in self.gaps.cells and column.observed[
                rows
            ].sum() < SPARE_ROWS:
                products = [p for p in products if not any(column.name in b.columns for b in p)]
                incomplete = [other for other in incomplete if other is not column]
        # Putting the columns with fewer gaps first makes the pattern monotone, where it can be.
        incomplete.sort(key=lambda column: column.missing[rows].sum())
        order = {column.name: j for j, column in enumerate(incomplete)}
        stages = np.array([max(order.get(n, -1) for b in p for n in b.columns) for p in products])
        known = dict(design_predictors(self.problem, rows))
        if isinstance(groups := self.extras.grouping, pd.Categorical):
            known["the subgroups"] = groups.codes[rows, None] == np.arange(len(groups.categories))
        outcomes = self._outcomes(rows)
        names += ["the outcome"] if outcomes else []
        if sample.weighted and np.ptp(weights := np.log(sample.weights[rows])) > 0:
            names.append("the sampling weights")
            if outcomes:  # sampling may depend on the outcome, so the weight must not predict it
                outcomes += modelled(NORMAL, weights, np.ones(len(rows), dtype=bool))
            else:
                known["the sampling weights"] = weights[:, None]
        names += known
        leading = [np.ones((len(rows), 1)), *([sample.treatment[rows, None]] if shared else [])]
        complete = predictors_at(list(compress(products, stages < 0)), {}, rows)
        if shared:  # the effect may differ by subgroup, or with an auxiliary column
            extra = [
                p
                for p in compress(products, stages < 0)
                if p[0].factor.columns[0] in self.extras.columns
            ]
            modifiers = [
                predictors_at(extra, {}, rows),
                known.get("the subgroups", complete[:, :0]),
            ]
            known["modifiers"] = np.hstack(modifiers) * (leading[1] - 0.5)
        stratum = Stratum(
            complete=np.hstack([*leading, complete, *known.values()]),
            variables=tuple(c.incomplete(rows, self.scales[c.name]) for c in incomplete),
            terms=tuple(
                partial(_terms, list(compress(products, stages == j)), list(order), rows)
                for j in order.values()
            ),
            outcomes=tuple(outcomes),
            weights=sample.weights[rows],
            clusters=_clusters(sample.cluster, rows),
            unpenalised=len(leading),
        )
        return Part(source, rows, tuple(incomplete), stratum)

    def _outcomes(self, rows: Index) -> list[Outcome]:
        outcomes, factor = outcomes_of(self.problem, rows), self.outcome
        baseline = [self.columns[n] for n in factor.columns if n in self.columns] if factor else []
        if factor is None or not outcomes or not any(c.missing[rows].any() for c in baseline):
            return outcomes
        # An outcome such as log(late / early) is not known where `early` is missing. `late` is.
        source = "rct" if rows[0] < self.problem.sample.n_rct else "obs"
        known, kept = outcomes[0].observed, np.flatnonzero(self._kept(source))
        places = kept[rows - (0 if source == "rct" else self.problem.sample.n_rct)]
        given = {n: self.gaps.studies.column(n, source).iloc[places[known]] for n in factor.columns}
        numeric = NumericFactor(
            factor, given | {c.name: c.series.iloc[rows[known]] for c in baseline}
        )
        outcomes = []
        for name in self.problem.outcome_columns:
            values, column = np.full(len(rows), np.nan), given[name]
            own = column.to_numpy() if column.dtype.kind == "f" else pd.factorize(column)[0]
            values[known] = Scale(*numeric.transform_of(name) or ()).forward(own)
            outcomes += modelled(NORMAL, values, np.isfinite(values))
        return outcomes

    def _skipped(self, source: str, rows: Index, imputed: Sequence[Column]) -> Iterator[Doubt]:
        """A level of a predictor in which nobody has a value, as after a question that is skipped."""
        for column in imputed:
            own = rows[column.exists[rows]]
            for other in self.columns.values():
                if other is column or other.name not in self.scales:
                    continue
                if self.scales[other.name] is not None and len(other.distinct) > MOST_VALUES:
                    continue
                seen = own[other.observed[own]]
                tally = (
                    pd.Series(column.missing[seen])
                    .groupby(other.numbers[seen])
                    .agg(["sum", "size"])
                )
                for level, (blank, size) in tally[tally["sum"] == tally["size"]].iterrows():
                    # By Laplace's rule, from the other rows: a rate is never taken for 0 or 1.
                    rate = (tally["sum"].sum() - blank + 1) / (len(seen) - size + 2)
                    if rate**size < BY_CHANCE:
                        label = plain(other.labelled(np.array([level])).iloc[0])
                        yield _blank_by_design(
                            column.name, other.name, label, size, source, self._arm_of(rows)
                        )
                        break

    def _arm_of(self, rows: Index) -> str:
        arms = np.unique(self.problem.sample.treatment[rows])
        return {1: "treated ", 0: "control "}.get(arms[0], "") if len(arms) == 1 else ""


def _terms(
    products: Sequence[Product], names: Sequence[str], rows: Index, values: Array, own: Index
) -> Array:
    return predictors_at(products, dict(zip(names, values, strict=True)), rows[own])


def _clusters(cluster: Index | None, rows: Index) -> Index | None:
    if cluster is None:
        return None
    labels = np.unique(cluster[rows], return_inverse=True)[1]
    return labels if 0 < labels.max() < len(rows) - 1 else None


def _not_compatible(factor: Factor) -> Doubt:
    text = (
        f"Term {factor.code!r} depends on several columns and on the other rows, so the imputation "
        "has its columns but not the term, and may weaken it. Write it as a product of one-column "
        "terms, or with fixed numbers in place of centres and knots."
    )
    return Doubt(InputWarning, "not imputed with", factor.code, text)


def _blank_by_design(name: str, by: str, level: object, size: int, source: str, arm: str) -> Doubt:
    text = (
        f"Column {name!r} is missing in all {count(size, arm + SOURCE_NAMES[source] + ' row')} in "
        f"which {by!r} is {level!r}, so they are imputed from rows unlike them. If it does not apply "
        "to them, as when a question is skipped, fill in what it means for them: "
        f"{spelled(name)}.fillna(0) in a formula, say."
    )
    return Doubt(InputWarning, "blank by design", (name, by), text)
