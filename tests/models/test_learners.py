"""Learners as users build them."""

import re

import numpy as np
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold, ShuffleSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor

import surrofuse as sf
from tests.derivatives import clustered_design
from tests.helpers import assert_same, frames, make_model, mild_design, silence


def learned(learner, design=None, **options):
    model = make_model("dr", design or mild_design(), learners={"outcome": learner}, **options)
    return model.fit(seed=0)


class MixinLast(BaseEstimator, ClassifierMixin):
    def fit(self, x, y):
        self.inner_ = LogisticRegression().fit(x, y)
        return self

    def predict(self, x):
        return self.inner_.predict(x)

    def predict_proba(self, x):
        return self.inner_.predict_proba(x)


@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline])
def test_whatever_has_probabilities_gives_them(wrap):
    design = mild_design("binary")
    assert_same(learned(wrap(MixinLast()), design), learned(LogisticRegression(), design))


@pytest.mark.slow
def test_stacks_with_their_default_final_step():
    for stack, part, last, outcome in (
        (StackingRegressor, Ridge(), RidgeCV(), "gaussian"),
        (StackingClassifier, LogisticRegression(), LogisticRegression(), "binary"),
    ):
        fits = (
            learned(stack([("a", part)], end, cv=2), mild_design(outcome)) for end in (None, last)
        )
        assert_same(*fits)


@pytest.mark.parametrize("columns", [["x1", "s"], [0, 3]])
def test_columns_come_in_the_formulas_order_and_by_name(columns):
    steps = make_pipeline(make_column_transformer(("passthrough", columns)), LinearRegression())
    selected = learned(steps, outcome="y ~ x1 + site + s", adjustment="~ x1")
    assert_same(selected, learned(LinearRegression(), outcome="y ~ x1 + s"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=ShuffleSplit(1)),
        GridSearchCV(Pipeline([("a", Ridge())]), {"a": [ExtraTreeRegressor(max_depth=3)]}, cv=2),
    ],
)
def test_the_seed_reaches_every_part(learner):
    with silence(sf.InferenceWarning):
        assert learned(learner).params.equals(learned(learner).params)


def test_a_group_splitter_gets_the_clusters():
    search = make_pipeline(GridSearchCV(Ridge(), {"alpha": [1.0]}, cv=GroupKFold(2)))
    assert_same(learned(search, clustered_design()), learned(Ridge(), clustered_design()))


def test_a_frozen_learner_warns():
    frozen = pytest.importorskip("sklearn.frozen")
    obs = frames()[1]
    fitted = Ridge().fit(obs[["x1", "x2", "s"]].to_numpy(), obs["y"])
    with pytest.warns(sf.InferenceWarning, match="frozen.*not cross-fitted"):
        learned(frozen.FrozenEstimator(fitted))


@pytest.mark.parametrize(
    ("learner", "rival"),
    [
        (DecisionTreeRegressor(), "a constant|the GLM"),
        (DummyRegressor(), "the GLM"),
        (DummyRegressor(strategy="constant", constant=1.5), "a constant"),
    ],
)
def test_a_learner_that_predicts_badly_warns(learner, rival):
    with pytest.warns(sf.FusionWarning) as caught:
        learned(learner)
    assert any(
        w.category is sf.InferenceWarning and re.search(f"worse than ({rival})", str(w.message))
        for w in caught
    )


def test_the_glms_loss_is_that_of_a_linear_learner():
    fit = learned(LinearRegression(), outcome="y ~ x1 + s + t", adjust_on="trial")
    np.testing.assert_allclose(fit.learner_losses["loss"], fit.learner_losses["loss_of_glm"])
    assert "LinearRegression" in str(fit.summary())
