"""Group each nuisance model's fits by arm, and summarise them on one page.

A nuisance model is a model that the estimator needs on the way to the effect. Each of its fits is a
statsmodels result, a `ModelReport`, or a learner, which is a machine-learning model. With
cross-fitting, an arm has a list with one fit for each fold.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.printable import Report, get_page
from surrofuse.display.tables import Table
from surrofuse.models.learners import Learner
from surrofuse.results.summary.single_fit import estimates_table
from surrofuse.results.views.nuisance_models import ModelReport, present_fitted_models

ALPHA = 0.05
"""The coefficients have 95% confidence intervals."""


class NuisanceFits(dict[str, Any]):
    """One nuisance model's fits: a dict with the keys "treated" and "control", or "pooled"."""

    def __init__(
        self, name: str, by_arm: Mapping[str, Any], learner: Learner | None, n_imputations: int
    ) -> None:
        super().__init__(by_arm)
        self._name = name
        self._learner = learner
        self._n_imputations = n_imputations

    def summary(self) -> Report:
        """Summarise each of the model's fits, in every arm and every cross-fitting fold.

        Returns
        -------
        Report
            A printable object. Its first table lists the fits, and each further table has the
            coefficients of one fit.
        """
        descriptions = []
        tables = []
        notes = []
        for label, model in self._label_fits():
            if self._learner is not None:
                descriptions.append([label, " ".join(repr(model).split())])
                notes.append("A learner has no table of coefficients. See fit.learner_losses.")
            elif isinstance(model, ModelReport):
                page = get_page(model)
                descriptions.append([label, " ".join([f"{page.title}.", *page.notes])])
                tables += [_with_heading(table, label) for table in page.tables]
            else:
                descriptions.append([label, _describe_glm(model)])
                tables.append(_with_heading(_coefficient_table(model), label))
                notes.append(
                    "The standard errors come from this model alone. They do not allow for "
                    "clusters, sampling weights or the estimation of other models."
                )
        if self._n_imputations > 1:
            notes.append(
                f"These are the fits to the first of {self._n_imputations:,} imputed data sets. "
                "They are not pooled, so they do not allow for the missing values."
            )
        overview = Table(["Fit", "Model"], descriptions, align="lw")
        distinct_notes = list(dict.fromkeys(notes))
        return Report(f"Fits of the {self._name} model", [overview, *tables], distinct_notes)

    def _label_fits(self) -> Iterator[tuple[str, Any]]:
        """Yield each fit with a label such as "treated", or "treated, fold 1"."""
        for arm, entry in self.items():
            if isinstance(entry, list):
                for number, model in enumerate(entry, 1):
                    yield f"{arm}, fold {number}", model
            elif entry is not None:
                yield arm, entry


def collect_nuisance_fits(fits: FitSet) -> dict[str, NuisanceFits]:
    """Return each nuisance model's fits, from the first imputation and cross-fitting split."""
    learners = fits.problem.options.learners
    return {
        name: NuisanceFits(name, by_arm, learners.get(name), len(fits))
        for name, by_arm in present_fitted_models(fits.first.splits[0]).items()
    }


def _describe_glm(result: Any) -> str:
    """Name the response, the family, the link and the fitting method of a statsmodels result."""
    family = result.model.family
    description = (
        f"GLM of {result.model.endog_names} on {int(result.nobs):,} rows: {type(family).__name__} "
        f"family, {type(family.link).__name__} link, method {result.method}."
    )
    if not result.converged:
        description += " The fit has separation or did not converge."
    return description


@np.errstate(all="ignore")
def _coefficient_table(result: Any) -> Table:
    """Tabulate the coefficients of a statsmodels result, in the columns of its own summary."""
    letter = "t" if result.use_t else "z"
    columns = {"std err": result.bse, letter: result.tvalues, f"P>|{letter}|": result.pvalues}
    frame = result.params.to_frame("coef").assign(**columns).join(result.conf_int(ALPHA))
    return estimates_table(frame, ALPHA)


def _with_heading(table: Table, heading: str) -> Table:
    """Put a heading above the first column, which has the names of the coefficients."""
    return replace(table, header=[heading, *table.header[1:]])
