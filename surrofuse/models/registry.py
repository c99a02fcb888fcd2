"""Names for the models that can fit a nuisance: GLM families and scikit-learn learners."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

from statsmodels.genmod import families as sm

from surrofuse.arguments import known_keywords, one_of
from surrofuse.errors import FusionError, did_you_mean, listing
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


@known_keywords
def register_model(name: str, model: Any) -> None:
    """Give a name to a statsmodels family or a scikit-learn learner.

    Parameters
    ----------
    name : str
        The name to pass as `family=`, or as a value of `learners=`. Case does not matter.
        The built-in names are binomial, gaussian, poisson, gamma, probit and firth; they cannot
        be replaced, but a name of your own can.
    model : statsmodels family or scikit-learn estimator
        It is copied.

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
        raise FusionError(f"{name!r} is a built-in name, or not text. Choose another name.")
    resolved = copy.copy(resolve("model", model))
    if isinstance(resolved, Family):
        resolved.name = name
    _REGISTERED[name.lower()] = resolved


def outcome_family(family: Any) -> Family:
    """The family that `family=` names."""
    model = resolve("family", family)
    if isinstance(model, Learner):
        raise FusionError(
            f"family={family!r} is a learner. Pass it to DoublyRobust as "
            "learners={'outcome': ...}."
        )
    return model


def read_learners(learners: Any, roles: Collection[str]) -> dict[str, Learner]:
    """The learners that `learners=` names. `roles` are the nuisances that this fit estimates."""
    if learners is not None and not isinstance(learners, Mapping):
        raise FusionError("learners must be a dict by nuisance, such as {'outcome': Ridge()}.")
    found = {}
    for role, value in (learners or {}).items():
        if role not in roles:
            raise FusionError(
                f"learners has the key {role!r}, which is not a nuisance that this fit estimates "
                f"from a formula.{did_you_mean(role, roles)} Use one of {listing(roles)}."
            )
        model = resolve(f"learners[{role!r}]", value)
        if isinstance(model, Family):
            raise FusionError(
                f"learners[{role!r}] is a GLM family. Pass a scikit-learn estimator there, and the "
                "outcome's family as family=."
            )
        found[role] = model
    return found


def resolve(argument: str, model: Any) -> Family | Learner:
    """The model that a name, a statsmodels family or a scikit-learn estimator stands for."""
    if isinstance(model, Family | Learner):
        return model
    if isinstance(model, str):
        known = _BUILT_IN | _REGISTERED
        return known[one_of(argument, model.lower(), known)]
    if isinstance(model, type) and issubclass(model, sm.Family) and model is not sm.Family:
        model = model()
    if isinstance(model, sm.Family):
        closed_forms: dict[tuple[type, type], type[Family]] = {
            (sm.Binomial, sm.links.Logit): Logistic,
            (sm.Gaussian, sm.links.Identity): Linear,
        }
        return closed_forms.get((type(model), type(model.link)), Family)(copy.deepcopy(model))
    if hasattr(model, "fit") and (hasattr(model, "predict") or "predict" in dir(type(model))):
        return Learner.copy_of(model)
    raise FusionError(
        f"{argument}={model!r} is not a registered name, a statsmodels family or a scikit-learn "
        "estimator. Pass one of those, such as 'binomial' or Binomial(links.Probit())."
    )
