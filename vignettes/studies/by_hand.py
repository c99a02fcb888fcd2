"""Compute three estimators of the long-term effect without using surrofuse.

The estimators are inverse probability weighting (IPW), the doubly robust estimator and targeted
maximum likelihood estimation (TMLE). The manual's theory pages derive their equations. This script
handles only a continuous outcome, with two covariates and one surrogate.

Each estimator takes `data`, which has the rows of both studies and these columns:

    g       1 in the trial, and 0 in the observational study
    t       the treatment T, which is 0 or 1
    x1, x2  the covariates X
    s       the surrogate S
    y       the long-term outcome Y, which is missing in the trial

A test checks that the results equal those of surrofuse, with outcome="y ~ x1 + x2 + s" and
propensity="t ~ x1 + x2". Run the script to see an example.
"""

import numpy as np
import statsmodels.api as sm
from scipy.special import expit, softmax

NEWTON_STEPS = 25
"""The number of steps of Newton's method, which is more than these small models need."""


class Sample:
    """The rows of both studies, as arrays. There are n rows in all."""

    def __init__(self, data):
        # These arrays have the shape (n,).
        self.in_trial = np.asarray(data["g"]) == 1
        self.in_obs = ~self.in_trial
        self.t = np.asarray(data["t"])
        # The trial's missing outcomes become 0. They always get the weight 0, so they are not used.
        self.y = np.nan_to_num(data["y"])
        # The design matrix x has the columns [1, x1, x2], and xs has [1, x1, x2, s].
        self.x = sm.add_constant(np.column_stack([data["x1"], data["x2"]]))
        self.xs = np.column_stack([self.x, data["s"]])
        self.n = len(self.t)
        self.n1 = self.in_trial.sum()


# The paper's two estimators.


def fit_propensity(sample):
    """Fit the propensity model, which is a logistic regression of T on X in the trial."""
    rows = sample.in_trial
    return sm.Logit(sample.t[rows], sample.x[rows]).fit(disp=0)


def fit_outcome(sample, arm):
    """Fit the outcome model, a linear regression of Y on X and S in one observational arm."""
    rows = sample.in_obs & (sample.t == arm)
    return sm.OLS(sample.y[rows], sample.xs[rows]).fit()


def probability_of_arm(e, arm):
    """Return e_t, the probability of the given arm, from the probability e of treatment."""
    return e if arm == 1 else 1 - e


def ipw(data):
    """Return the IPW estimate, and its standard error from the paper's Theorem 3.

    The estimate is the trial's mean of w·h, where w is a weight and h is the predicted outcome.
    Its variance is (V1 − V2 + V_obs) / n1.
    """
    sample = Sample(data)
    n1 = sample.n1
    # From here on, the arrays have only the trial's n1 rows.
    t = sample.t[sample.in_trial]
    x = sample.x[sample.in_trial]
    xs = sample.xs[sample.in_trial]

    propensity_model = fit_propensity(sample)
    e = propensity_model.predict(x)
    w = t / e - (1 - t) / (1 - e)

    h = np.zeros(n1)
    v_obs = 0.0
    for arm in (1, 0):
        in_arm = t == arm
        outcome_model = fit_outcome(sample, arm)
        h[in_arm] = outcome_model.predict(xs[in_arm])
        # B1 is the derivative of the estimate with respect to this model's coefficients κ.
        b1 = w[in_arm] @ xs[in_arm] / n1
        # The covariance of the estimated κ is I(κ)⁻¹ / n0, so this adds ρ·B1ᵀ I(κ)⁻¹ B1.
        v_obs += n1 * b1 @ outcome_model.cov_params() @ b1
    estimate = np.mean(w * h)

    # Estimating the propensity score removes the part of w·h that the model's score predicts.
    score = (t - e)[:, None] * x
    b2 = (w * h) @ score / n1
    inverse_information = n1 * propensity_model.cov_params()
    remainder = w * h - score @ inverse_information @ b2
    v1_minus_v2 = remainder.var(ddof=1)
    return estimate, np.sqrt((v1_minus_v2 + v_obs) / n1)


def doubly_robust_terms(sample, e, arm):
    """Return each row's term for one arm, with shape (n,). Their sum is n1 times the arm's mean."""
    in_arm = sample.t == arm
    e_t = probability_of_arm(e, arm)

    # The outcome model μ_t(S, X).
    mu_sx = fit_outcome(sample, arm).predict(sample.xs)
    # The adjustment model μ_t(X) regresses those predictions on X, in this arm of the trial.
    trial_arm = sample.in_trial & in_arm
    mu_x = sm.OLS(mu_sx[trial_arm], sample.x[trial_arm]).fit().predict(sample.x)
    # The selection model g_t(S, X) is the probability that a row of this arm is in the trial.
    g = sm.Logit(sample.in_trial[in_arm], sample.xs[in_arm]).fit(disp=0).predict(sample.xs)

    trial_term = mu_x + in_arm / e_t * (mu_sx - mu_x)
    obs_term = in_arm / e_t * g / (1 - g) * (sample.y - mu_sx)
    return np.where(sample.in_trial, trial_term, obs_term)


def doubly_robust(data):
    """Return the doubly robust estimate, and its standard error from the paper's Theorem 1."""
    sample = Sample(data)
    e = fit_propensity(sample).predict(sample.x)
    terms = doubly_robust_terms(sample, e, arm=1) - doubly_robust_terms(sample, e, arm=0)
    estimate = terms.sum() / sample.n1

    q = sample.n1 / sample.n
    influence = (terms - sample.in_trial * estimate) / q
    return estimate, np.sqrt(np.mean(influence**2) / sample.n)


# TMLE. Its penalties do not grow with the sample, so their effect vanishes in large samples.


def whiten(columns, rows):
    """Transform the columns to have mean 0, variance 1 and no correlation over the given rows.

    `columns` has the shape (n, p) and no intercept. The result has the same shape.
    """
    centred = columns - columns[rows].mean(axis=0)
    covariance = np.cov(centred[rows].T, ddof=0)
    return centred @ np.linalg.inv(np.linalg.cholesky(covariance)).T


def ridge_regression(matrix, response, weights, penalties):
    """Return the coefficients β of weighted least squares, with λ·β²/2 added to the loss.

    `penalties` has one λ for each column of the matrix. A row of weight 0 is not used.
    """
    weighted = matrix.T * weights
    return np.linalg.solve(weighted @ matrix + np.diag(penalties), weighted @ response)


def penalised_propensity(sample, z_x):
    """Do step 1: return the propensity score of a ridge logistic regression, with shape (n,)."""
    p = z_x.shape[1]
    matrix = sm.add_constant(z_x)
    penalties = [0] + [p / 4] * p
    gamma = np.zeros(1 + p)
    # Each step of Newton's method is a weighted least squares fit to the trial's rows.
    for _ in range(NEWTON_STEPS):
        e = expit(matrix @ gamma)
        working_response = matrix @ gamma + (sample.t - e) / (e * (1 - e))
        working_weights = sample.in_trial * e * (1 - e)
        gamma = ridge_regression(matrix, working_response, working_weights, penalties)
    return expit(matrix @ gamma)


def penalised_outcome(sample, z_xs):
    """Do step 2: fit one outcome model to both observational arms, with penalised interactions.

    Return each row's predicted outcome under its own treatment, with shape (n,).
    """
    p = z_xs.shape[1]
    main_effects = sm.add_constant(z_xs)
    interactions = (sample.t - 0.5)[:, None] * main_effects
    matrix = np.column_stack([main_effects, interactions])
    # The intercept and the treatment's main effect are not penalised.
    penalties = [0] + [0.1] * p + [0] + [p / 4] * p
    return matrix @ ridge_regression(matrix, sample.y, sample.in_obs, penalties)


def balancing_weights(z_obs, trial_mean):
    """Do step 3: weight an observational arm, so that its mean of z is close to the trial's.

    `z_obs` has the shape (rows, p), and `trial_mean` has the shape (p,). The weights are
    proportional to exp(zᵀθ), and sum to 1.
    """
    n_rows, p = z_obs.shape
    penalty = p / n_rows
    theta = np.zeros(p)
    for _ in range(NEWTON_STEPS):
        weights = softmax(z_obs @ theta)
        gradient = weights @ z_obs - trial_mean + penalty * theta
        hessian = np.cov(z_obs.T, aweights=weights, ddof=0) + penalty * np.eye(p)
        theta -= np.linalg.solve(hessian, gradient)
    return softmax(z_obs @ theta)


def adjusted_mean(sample, z_x, predictions, weights):
    """Do step 5: regress the predictions on X, and average the regression over the whole trial."""
    matrix = sm.add_constant(z_x)
    penalties = [0] + [0.1] * z_x.shape[1]
    fitted = matrix @ ridge_regression(matrix, predictions, weights, penalties)
    return fitted[sample.in_trial].mean()


def tmle(data):
    """Return the TMLE estimate."""
    sample = Sample(data)
    # X is whitened over the trial, and (X, S) over both studies. Column 0 is the intercept.
    z_x = whiten(sample.x[:, 1:], rows=sample.in_trial)
    z_xs = whiten(sample.xs[:, 1:], rows=np.ones(sample.n, dtype=bool))

    e = penalised_propensity(sample, z_x)
    predictions = penalised_outcome(sample, z_xs)

    means = {}
    for arm in (1, 0):
        obs_arm = sample.in_obs & (sample.t == arm)
        trial_arm = sample.in_trial & (sample.t == arm)
        # These weights are 1/e_t in this arm of the trial, and 0 for all other rows.
        trial_weights = trial_arm / probability_of_arm(e, arm)

        trial_mean = np.average(z_xs, axis=0, weights=trial_weights)
        obs_weights = balancing_weights(z_xs[obs_arm], trial_mean)

        # Step 4 shifts the predictions, so that the weighted observational residuals sum to zero.
        shift = obs_weights @ (sample.y - predictions)[obs_arm]
        means[arm] = adjusted_mean(sample, z_x, predictions + shift, trial_weights)
    return means[1] - means[0]


# An example.


def simulate(seed):
    """Simulate a trial of 200 rows and an observational study of 500. The true effect is 2."""
    rng = np.random.default_rng(seed)
    g = np.repeat([1, 0], [200, 500])
    n = len(g)
    # The covariates and an unmeasured confounder have a larger mean in the observational study.
    x1, x2, confounder = rng.normal(0.3 * (1 - g), size=(3, n))
    # The trial is randomized, but the observational treatment depends on the confounder.
    probability_of_treatment = np.where(g == 1, 0.5, expit(confounder))
    t = (rng.random(n) < probability_of_treatment).astype(int)
    s = t + x1 + confounder + rng.normal(size=n)
    y = t + x1 - x2 + s + rng.normal(size=n)
    y[g == 1] = np.nan
    return {"g": g, "t": t, "x1": x1, "x2": x2, "s": s, "y": y}


def main():
    """Print the three estimates for one simulated data set."""
    data = simulate(seed=1)
    estimate, se = ipw(data)
    print(f"IPW            {estimate:.3f} (SE {se:.3f})")
    estimate, se = doubly_robust(data)
    print(f"Doubly robust  {estimate:.3f} (SE {se:.3f})")
    print(f"TMLE           {tmle(data):.3f}")


if __name__ == "__main__":
    main()
