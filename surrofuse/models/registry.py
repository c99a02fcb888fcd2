"""Turn the arguments `family=` and `learners=` into the objects that fit the models.

A user may give a name, a statsmodels family or a learner, which is a scikit-learn estimator that
replaces a GLM. A name is either built in, or has been registered with `register_model`.
"""

import copy
from collections.abc import Collection, Mapping
from typing import Any

from statsmodels.genmod import families as sm

from surrofuse.arguments import check_choice, check_keywords
from surrofuse.errors import FusionError, did_you_mean, format_values
from surrofuse.models.families import LEAST_SQUARES, LOGISTIC, Family, Linear, Logistic
from surrofuse.models.firth import FIRTH
from surrofuse.models.learners import Learner

_BUILT_IN: dict[str, Family] = {
    "binomial": LOGISTIC,
    "gaussian": LEAST_SQUARES,
    "poisson": Family(sm.Poisson()),
    "gamma": Family(sm.Gamma()),
    "probit": Family(sm.Binomial(sm.links.Probit())),
    "firth": FIRTH,
}
_REGISTERED: dict[str, Family | Learner] = {}

_CLOSED_FORMS: dict[tuple[type, type], type[Family]] = {
    (sm.Binomial, sm.links.Logit): Logistic,
    (sm.Gaussian, sm.links.Identity): Linear,
}
"""The subclasses of `Family` that have closed forms, by statsmodels family and link."""


@check_keywords
def register_model(name: str, model: Any) -> None:
    """Give a name to a statsmodels family or a scikit-learn learner.

    Parameters
    ----------
    name : str
        The name to pass as `family=`, or as a value of `learners=`. Case does not matter.
        The built-in names are binomial, gaussian, poisson, gamma, probit and firth. They cannot
        be replaced, but a name that you registered can be registered again.
    model : statsmodels family or scikit-learn estimator
        The model that the name stands for. It is copied, so later changes to it have no effect.

    Raises
    ------
    FusionError
        If the name is a built-in one, or the model is neither a family nor a learner.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> from statsmodels.genmod import families
    >>> sf.register_model("cloglog", families.Binomial(families.links.CLogLog()))
    >>> outcome = "I(s + x1 - y > 0) ~ x2 + s"
    >>> sf.IPW(design, outcome=outcome, propensity=0.5, family="cloglog").fit().family
    'cloglog (cloglog)'
    """
    if not isinstance(name, str) or not name or name.lower() in _BUILT_IN:
        raise FusionError(f"{name!r} is a built-in name, or is not text. Choose another name.")
    resolved = copy.copy(resolve_model("model", model))
    if isinstance(resolved, Family):
        resolved.name = name
    _REGISTERED[name.lower()] = resolved


def outcome_family(family: Any) -> Family:
    """Return the family for the argument `family=`. Raise an error if it is a learner."""
    model = resolve_model("family", family)
    if isinstance(model, Learner):
        raise FusionError(
            f"family={family!r} is a learner. Pass it to DoublyRobust as "
            "learners={'outcome': ...}."
        )
    return model


def read_learners(learners: Any, roles: Collection[str]) -> dict[str, Learner]:
    """Check the argument `learners=`, and return its learners by the name of the nuisance model.

    `roles` names the nuisance models that this fit estimates from a formula, such as "outcome".
    """
    if learners is None:
        return {}
    if not isinstance(learners, Mapping):
        raise FusionError(
            "learners must be a dict whose keys name nuisance models, such as {'outcome': Ridge()}."
        )
    learner_by_role = {}
    for role, value in learners.items():
        if role not in roles:
            raise FusionError(
                f"learners has the key {role!r}, which is not a nuisance model that this fit "
                f"estimates from a formula.{did_you_mean(role, roles)} Use one of "
                f"{format_values(roles)}."
            )
        model = resolve_model(f"learners[{role!r}]", value)
        if isinstance(model, Family):
            raise FusionError(
                f"learners[{role!r}] is a GLM family. Pass a scikit-learn estimator there, and the "
                "outcome's family as family=."
            )
        learner_by_role[role] = model
    return learner_by_role


def resolve_model(argument: str, model: Any) -> Family | Learner:
    """Return the model that a name, a statsmodels family or a scikit-learn estimator stands for.

    `argument` is the name of the user's argument, for error messages.
    """
    if isinstance(model, Family | Learner):
        return model
    if isinstance(model, str):
        known = _BUILT_IN | _REGISTERED
        return known[check_choice(argument, model.lower(), known)]
    if isinstance(model, type) and issubclass(model, sm.Family) and model is not sm.Family:
        # The user passed a family's class, such as Poisson, and not an instance.
        model = model()
    if isinstance(model, sm.Family):
        family_class = _CLOSED_FORMS.get((type(model), _link_class(model.link)), Family)
        return family_class(copy.deepcopy(model))
    if _is_estimator(model):
        return Learner.from_estimator(model)
    raise FusionError(
        f"{argument}={model!r} is not a registered name, a statsmodels family or a scikit-learn "
        "estimator. Pass one of those, such as 'binomial' or Binomial(links.Probit())."
    )


def _link_class(link: Any) -> type:
    """Return a link's class, or for a lower-case alias such as `logit` the class that it renames.

    `isinstance` cannot be used, because statsmodels derives the probit link from the logit link.
    """
    link_class = type(link)
    parent = link_class.__bases__[0]
    is_from_statsmodels = link_class.__module__ == sm.links.__name__
    if is_from_statsmodels and link_class.__name__ == parent.__name__.lower():
        return parent
    return link_class


def _is_estimator(model: Any) -> bool:
    """Say whether an object has the methods `fit` and `predict`."""
    if not hasattr(model, "fit"):
        return False
    # Some estimators, such as StackingRegressor, hide `predict` until they have been fitted.
    return hasattr(model, "predict") or "predict" in dir(type(model))
