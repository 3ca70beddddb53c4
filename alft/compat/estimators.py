"""estimator._target_, by which releases 1 and 2 named a user's estimator."""

from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from alft import plugins
from alft.errors import InputError
from alft.estimators.base import Estimator, as_estimator


def by_hydra(settings: dict[str, Any]) -> Estimator:
    if not settings["_target_"] or "name" in settings:
        raise InputError("For your own estimator, set estimator.name=my_module.MyClass.")
    plugins.locate("estimator._target_", settings["_target_"])
    try:
        return as_estimator(instantiate(settings, _convert_="all"))
    except InstantiationException as error:
        reason = error.__cause__ or error
        raise InputError(f"{settings['_target_']} could not be built: {reason}") from error
