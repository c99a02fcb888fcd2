"""Set up the imputation of each study and arm, with all that the analysis knows of its rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, Doubt, InputWarning
from surrofuse.formulas.factor import Factor
from surrofuse.imputation.auxiliary import Extras
from surrofuse.imputation.columns import Column, Product, predictors_at
from surrofuse.imputation.factor_values import NumericFactor
from surrofuse.imputation.missing_cells import Gaps
from surrofuse.imputation.model_selection import arms_share_clusters, level_order, needed_products
from surrofuse.imputation.outcomes import design_predictors, modelled, outcomes_of
from surrofuse.imputation.predictors import Predictors, skipped_levels
from surrofuse.imputation.sampler.inputs import Outcome, Scale, Stratum
from surrofuse.imputation.sampler.posterior import NORMAL
from surrofuse.problem.problem import Problem
from surrofuse.reading.missing.imputable import arms_of
from surrofuse.sources import SOURCES

SPARE_ROWS = 10
"""How many more observed rows than predictors an arm needs for models of its own. With fewer, a
residual variance is known to less than a factor of two."""


@dataclass(frozen=True)
class Part:
    """A stratum, and where its draws belong. Rows are counted as in a `Sample`."""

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

    Attributes
    ----------
    parts : list of Part
    names : dict of list of str
        The predictors of each source that has gaps.
    term_names : set of str
        Those of `names` that are terms or columns, and not phrases such as "the outcome".
    shared_arms : list of str
        The sources whose arms are too small to be imputed apart.
    doubts : list of Doubt
    """

    def __init__(self, gaps: Gaps, problem: Problem, extras: Extras) -> None:
        self.gaps, self.problem, self.extras = gaps, problem, extras
        self.sample, self.predictors = problem.sample, Predictors(gaps, extras)
        self.names: dict[str, list[str]] = {}
        self.term_names: set[str] = set()
        self.shared_arms, self.doubts = list[str](), list[Doubt]()
        incomplete = {source for source, _ in gaps.cells}
        self.parts = [part for s in SOURCES if s in incomplete for part in self._parts_of(s)]

    def cells_of(
        self, part: Part, imputed: Sequence[Array]
    ) -> Iterator[tuple[tuple[str, str], Index, Array]]:
        """Each imputed column's key, which of its gaps are in a part, and what goes in them."""
        everyone = self.sample.rows(part.source)
        for column, values in zip(part.columns, imputed, strict=True):
            if (key := (part.source, column.name)) not in self.gaps.cells:
                continue
            if not column.is_number:  # a label is kept as a row of that frame which has it
                donors = everyone[column.observed[everyone]]
                labels, first = np.unique(column.numbers[donors], return_index=True)
                values = self._in_frame(part.source, donors[first])[np.searchsorted(labels, values)]
            gaps = everyone[column.missing[everyone]]
            yield key, np.searchsorted(gaps, part.rows[column.missing[part.rows]]), values

    def _in_frame(self, source: str, rows: Index) -> Index:
        kept = np.flatnonzero(self.predictors.rows.kept[source])
        return kept[rows - self.sample.rows(source)[0]]

    def _parts_of(self, source: str) -> Iterator[Part]:
        predictors, everyone = self.predictors, self.sample.rows(source)
        place = everyone[0] + predictors.rows.kept[source].cumsum() - 1
        in_frame = arms_of(predictors.rows, source, self.gaps.options)
        arms = {arm: place[own] for arm, own in in_frame.items()}
        imputed = [predictors.columns[name] for own, name in self.gaps.cells if own == source]
        products = self._computable(everyone)
        self.names[source] = list(map(predictors.name_of, products))
        self.term_names.update(self.names[source])
        width = sum(
            math.prod(block.width for block in product)
            for product in products
            if self.problem.treatment not in _columns_of(product)
        )
        fewest = min(column.observed[rows].sum() for column in imputed for rows in arms.values())
        joint = False
        if shared := len(arms) > 1 and fewest < width + SPARE_ROWS:
            self.shared_arms.append(source)
            arms = {None: everyone}
        elif joint := len(arms) > 1 and self._have_blank_clusters_in_common(imputed, everyone):
            arms = {None: everyone}
        for arm, rows in arms.items():
            noun = f"{'' if arm is None else ARM_NAMES[arm]} {SOURCE_NAMES[source]} row".lstrip()
            if own := [column for column in imputed if column.missing[rows].any()]:
                self.doubts += [d for c in own for d in skipped_levels(c, predictors, rows, noun)]
                yield self._part(source, rows, products, shared, joint)

    def _have_blank_clusters_in_common(self, columns: Sequence[Column], rows: Index) -> bool:
        """Whether some clusters lack a column in both arms, and would move it alike in each."""
        if self.sample.cluster is None:
            return False
        cluster, arm, found = self.sample.cluster[rows], self.sample.treatment[rows], []
        for column in columns:
            missing, observed = column.missing[rows], column.observed[rows]
            in_both = np.intersect1d(cluster[missing & (arm == 1)], cluster[missing & (arm == 0)])
            if np.setdiff1d(in_both, cluster[observed]).size:
                values = column.numbers[rows]
                values = values if column.is_number else 1.0 * (values == values[observed][0])
                found.append(arms_share_clusters(values, observed, cluster, arm))
        return bool(found) and all(found)

    def _computable(self, rows: Index) -> list[Product]:
        """The terms that a study has, less any that cannot be computed at a proposed value."""
        products = [p for p in self.predictors.products if all(b.exists[rows].any() for b in p)]
        for block in dict.fromkeys(block for product in products for block in product):
            if any(c.missing[rows].any() for c in block.columns.values()) and not block.can_vary:
                products = [product for product in products if block not in product]
                self.doubts.append(_not_compatible(block.factor))
        return products

    def _part(
        self, source: str, rows: Index, products: list[Product], shared: bool, joint: bool
    ) -> Part:
        """`shared` arms have one set of slopes. `joint` ones keep their own, but not clusters'."""
        incomplete = []
        for column in (c for c in self.predictors.columns.values() if c.missing[rows].any()):
            is_auxiliary = (source, column.name) not in self.gaps.cells
            if is_auxiliary and column.observed[rows].sum() < SPARE_ROWS:
                products = [p for p in products if column.name not in _columns_of(p)]
            else:
                incomplete.append(column)
        # Putting the columns with fewer gaps first makes the pattern monotone, where it can be.
        incomplete.sort(key=lambda column: column.missing[rows].sum())
        incomplete = self._with_later_surrogates(incomplete, products, rows)
        names = [column.name for column in incomplete]
        complete, *stages = by_last = [list[Product]() for _ in range(1 + len(names))]
        for product in products:
            used = [1 + names.index(name) for name in _columns_of(product) if name in names]
            by_last[max(used, default=0)].append(product)

        outcomes, known = self._outcomes(source, rows), dict(design_predictors(self.problem, rows))
        self.names[source] += ["the outcome"] if outcomes else []
        if isinstance(groups := self.extras.grouping, pd.Categorical):
            known["the subgroups"] = groups.codes[rows, None] == np.arange(len(groups.categories))
        if np.ptp(weights := np.log(self.sample.weights[rows])) > 0:
            self.names[source].append("the sampling weights")
            if outcomes:  # sampling may depend on the outcome, so the weight must not predict it
                outcomes += modelled(NORMAL, weights, np.ones(len(rows), dtype=bool))
            else:
                known["the sampling weights"] = weights[:, None]
        self.names[source] += known
        leading, others = [np.ones((len(rows), 1))], [predictors_at(complete, {}, rows)]
        others += known.values()
        if shared:  # the effect may still differ by subgroup, or with an auxiliary column
            leading.append(treated := self.sample.treatment[rows, None] - 0.5)
            extra = [p for p in complete if {*_columns_of(p)} <= {*self.extras.columns}]
            others += [treated * predictors_at(extra, {}, rows)]
            others += [treated * known["the subgroups"]] if "the subgroups" in known else []
        variables = tuple(c.incomplete(rows, self.predictors.scales[c.name]) for c in incomplete)
        by_arm = self.sample.treatment[rows, None] - 0.5 if joint else None
        if by_arm is not None:
            leading.append(by_arm)
            others += [by_arm * each for each in others]
        linear = np.hstack([*leading, *others])
        stratum = Stratum(
            complete=np.hstack([linear, needed_products(linear, variables)]),
            variables=tuple(
                v if v.scale else replace(v, order=level_order(v, linear)) for v in variables
            ),
            terms=tuple(partial(_terms, stage, names, rows, by_arm) for stage in stages),
            outcomes=tuple(outcomes),
            weights=self.sample.weights[rows],
            clusters=_clusters(self.sample.cluster, rows),
            unpenalised=len(leading),
        )
        return Part(source, rows, tuple(incomplete), stratum)

    def _with_later_surrogates(
        self, incomplete: list[Column], products: Sequence[Product], rows: Index
    ) -> list[Column]:
        """Model the surrogates after the covariates, even if complete, where a term bends in one.

        A surrogate may follow x² as the outcome does, and x given that surrogate is then bimodal.
        """
        surrogates, columns = self.problem.surrogates, self.predictors.columns
        baseline = [product for product in products if not {*_columns_of(product)} & {*surrogates}]
        covariates = [column for column in incomplete if column.name not in surrogates]

        def width(column: Column) -> int:
            own = (product for product in baseline if {*_columns_of(product)} == {column.name})
            return sum(math.prod(block.width for block in product) for product in own)

        if not any(self.predictors.scales[c.name] and width(c) > 1 for c in covariates):
            return incomplete
        later = [columns[name] for name in surrogates if name in self.predictors.scales]
        later = [c for c in later if c.missing[rows].any() or c.observed[rows].sum() >= SPARE_ROWS]
        return covariates + sorted(later, key=lambda column: column.missing[rows].sum())

    def _outcomes(self, source: str, rows: Index) -> list[Outcome]:
        outcomes, factor = outcomes_of(self.problem, rows), self.predictors.outcome
        if factor is None or not outcomes:
            return outcomes
        baseline = [c for name, c in self.predictors.columns.items() if name in factor.columns]
        if not any(column.missing[rows].any() for column in baseline):
            return outcomes
        # An outcome such as log(late / early) is not known where `early` is missing. `late` is.
        known, outcomes = outcomes[0].observed, []
        places = self._in_frame(source, rows[known])
        given = {n: self.gaps.studies.column(n, source).iloc[places] for n in factor.columns}
        given |= {column.name: column.series.iloc[rows[known]] for column in baseline}
        numeric = NumericFactor(factor, given)
        for name in self.problem.outcome_columns:
            values, column = np.full(len(rows), np.nan), given[name]
            numbers = column.to_numpy() if column.dtype.kind == "f" else pd.factorize(column)[0]
            power, shift = numeric.transform_of(name) or (1.0, 0.0)
            values[known] = Scale(power, shift).forward(numbers)
            outcomes += modelled(NORMAL, values, np.isfinite(values))
        return outcomes


def _columns_of(product: Product) -> list[str]:
    return [name for block in product for name in block.columns]


def _terms(
    products: Sequence[Product],
    names: Sequence[str],
    rows: Index,
    by_arm: Array | None,
    values: Array,
    own: Index,
) -> Array:
    found = predictors_at(products, dict(zip(names, values, strict=True)), rows[own])
    return found if by_arm is None else np.hstack([found, by_arm[own] * found])


def _clusters(cluster: Index | None, rows: Index) -> Index | None:
    """The clusters of some rows, unless they are all one or all apart."""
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
