"""Hold a sandwich to numerical derivatives of the estimate, by refitting under other weights."""

import numpy as np

from surrofuse.fitting.refitting import refit_with_shift
from surrofuse.inference.variance_methods.bootstrap import estimate_resamples
from tests.helpers import (
    frames,
    make_design,
)


def refit(fit, weights, shift=(0.0, 0.0)):
    """The arm means under each row of weights, with every nuisance refitted."""
    analysis = fit._analysis
    point = analysis.splits[0]
    return estimate_resamples(analysis.equation, point, weights, [refit_with_shift(point, shift)])[
        0
    ].means


def numerical_covariance(fit, design, shift=(0.0, 0.0), step=1e-2):
    nudges = step * np.eye(fit.nobs)
    slopes = (refit(fit, 1 + nudges, shift) - refit(fit, 1 - nudges, shift)) / (2 * step)
    data = design.data.loc[fit.influence.index]
    for rows in (data["g"] == 1, data["g"] == 0):
        slopes[rows] -= slopes[rows].mean(axis=0)
    if design.cluster:
        labels = data[design.cluster].to_numpy()
        slopes = np.array([slopes[labels == label].sum(axis=0) for label in set(labels)])
    return slopes.T @ slopes


def assert_is_the_derivative(model, tolerance=1e-4):
    fit = model.fit("sandwich", small_sample=False)
    expected = numerical_covariance(fit, model.design)
    np.testing.assert_allclose(
        fit.cov_params().iloc[1:, 1:], expected, atol=tolerance * expected.max()
    )


def clustered_design(outcome="gaussian", shared=False):
    rct, obs = frames(outcome)
    rct["ward"], obs["ward"] = np.arange(160) // 8, np.arange(400) // 16 + (0 if shared else 100)
    return make_design(rct, obs, cluster="ward")
