"""IPW, the doubly robust estimator and TMLE for a continuous outcome, without the package.

`data` stacks both studies: g is 1 in the trial, t is the treatment, x1 and x2 are covariates, s is
the surrogate, and y is the outcome, which the trial lacks. A test holds each number here to
surrofuse's, for outcome="y ~ x1 + x2 + s" and propensity="t ~ x1 + x2".
"""

import numpy as np
import statsmodels.api as sm


def columns(data):
    """Flags for the trial, then T, Y, and the design matrices of X and of (X, S)."""
    x, t = sm.add_constant(np.c_[data["x1"], data["x2"]]), np.asarray(data["t"])
    return np.asarray(data["g"]) == 1, t, np.nan_to_num(data["y"]), x, np.c_[x, data["s"]]


def ipw(data):
    """The trial's mean of w·h, and Theorem 3's standard error."""
    trial, t, y, x, xs = columns(data)
    propensity = sm.Logit(t[trial], x[trial]).fit(disp=0)
    e = propensity.predict(x)
    w, h, v_obs = t / e - (1 - t) / (1 - e), np.zeros(len(t)), 0
    for arm in (t == 1, t == 0):
        outcome = sm.OLS(y[arm & ~trial], xs[arm & ~trial]).fit()
        h[arm] = outcome.predict(xs[arm])
        b1 = (w * arm)[trial] @ xs[trial] / trial.sum()  # how the estimate moves with each κ
        v_obs += trial.sum() * b1 @ outcome.cov_params() @ b1  # ρ·B1ᵀ I(κ)⁻¹ B1
    score = ((t - e)[:, None] * x)[trial]  # the propensity model's
    b2 = ((t * (1 - e) / e + (1 - t) * e / (1 - e)) * h)[trial] @ x[trial]
    left = (w * h)[trial] - score @ propensity.cov_params() @ b2  # its variance is V1 − V2
    return (w * h)[trial].mean(), np.sqrt((left.var(ddof=1) + v_obs) / trial.sum())


def doubly_robust(data):
    """The root of the efficient influence function's mean, and Theorem 1's standard error."""
    trial, t, y, x, xs = columns(data)
    e, terms = sm.Logit(t[trial], x[trial]).fit(disp=0).predict(x), 0
    for arm, e_t, sign in ((t == 1, e, 1), (t == 0, 1 - e, -1)):
        mu = sm.OLS(y[arm & ~trial], xs[arm & ~trial]).fit().predict(xs)  # μ_t(S, X)
        mu_x = sm.OLS(mu[arm & trial], x[arm & trial]).fit().predict(x)  # μ_t(X)
        g = sm.Logit(trial[arm], xs[arm]).fit(disp=0).predict(xs)
        in_trial, in_obs = mu_x + arm / e_t * (mu - mu_x), arm / e_t * g / (1 - g) * (y - mu)
        terms += sign * np.where(trial, in_trial, in_obs)
    tau = terms.sum() / trial.sum()
    phi = (terms - trial * tau) / trial.mean()
    return tau, np.sqrt(np.mean(phi**2) / len(phi))


def whitened(matrix, rows):
    """The columns but the intercept, with mean 0, variance 1 and no correlation over `rows`."""
    centred = matrix[:, 1:] - matrix[rows, 1:].mean(axis=0)
    return centred @ np.linalg.inv(np.linalg.cholesky(np.cov(centred[rows].T, ddof=0))).T


def ridge(matrix, response, weights, penalties):
    """Weighted least squares, with λ·β²/2 added to the loss for each coefficient."""
    gram = (matrix.T * weights) @ matrix + np.diag(penalties)
    return np.linalg.solve(gram, (matrix.T * weights) @ response)


def tmle(data):
    """The five steps. Each penalty is fixed, so that its effect fades as the sample grows."""
    trial, t, y, x, xs = columns(data)
    zx, z = sm.add_constant(whitened(x, trial)), whitened(xs, np.ones(len(t), dtype=bool))
    k, p = zx.shape[1] - 1, z.shape[1]

    gamma = np.zeros(k + 1)  # 1. Propensity: ridge logistic regression, by Newton's method
    for _ in range(25):
        e = 1 / (1 + np.exp(-zx @ gamma))
        working = zx @ gamma + (t - e) / (e * (1 - e))
        gamma = ridge(zx, working, trial * e * (1 - e), [0, *[k / 4] * k])

    one_z = sm.add_constant(z)  # 2. Outcome: one model, with penalised treatment interactions
    both_arms = np.c_[one_z, (t - 0.5)[:, None] * one_z]
    beta = ridge(both_arms, y, ~trial, [0, *[0.1] * p, 0, *[p / 4] * p])

    means = {}
    for arm, e_t in ((1, e), (0, 1 - e)):
        own, obs = trial & (t == arm), ~trial & (t == arm)
        eta = np.c_[one_z, (arm - 0.5) * one_z] @ beta

        goal, theta = np.average(z[own], axis=0, weights=1 / e_t[own]), np.zeros(p)
        for _ in range(25):  # 3. Balance: weights that give the observational arm the trial's mean
            u = np.exp(z[obs] @ theta) / np.exp(z[obs] @ theta).sum()
            hessian = np.cov(z[obs].T, aweights=u, ddof=0) + p / obs.sum() * np.eye(p)
            theta -= np.linalg.solve(hessian, u @ z[obs] - goal + p / obs.sum() * theta)

        targeted = eta + u @ (y - eta)[obs]  # 4. Target: cancel the weighted residuals
        adjusted = zx @ ridge(zx, targeted, own / e_t, [0, *[0.1] * k])  # 5. Adjust for X
        means[arm] = adjusted[trial].mean()
    return means[1] - means[0]


if __name__ == "__main__":
    rng, g = np.random.default_rng(1), np.repeat([1, 0], [200, 500])
    x1, x2, hidden = rng.normal(0.3 * (1 - g), size=(3, len(g)))
    t = 1 * (rng.random(len(g)) < np.where(g, 0.5, 1 / (1 + np.exp(-hidden))))  # confounded
    s = t + x1 + hidden + rng.normal(size=len(g))
    y = np.where(g, np.nan, t + x1 - x2 + s + rng.normal(size=len(g)))  # the true effect is 2
    data = {"g": g, "t": t, "x1": x1, "x2": x2, "s": s, "y": y}
    print("IPW            {:.3f} (SE {:.3f})".format(*ipw(data)))
    print("Doubly robust  {:.3f} (SE {:.3f})".format(*doubly_robust(data)))
    print(f"TMLE           {tmle(data):.3f}")
