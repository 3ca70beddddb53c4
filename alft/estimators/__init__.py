"""Tables that turn a count into a reward, with their certificates. Needs no torch.

>>> get_estimator("euclidean").table(4)
array([0.  , 0.25, 0.5 , 0.75, 1.  ])
"""

from typing import Any

from alft import plugins
from alft.errors import InputError
from alft.estimators.base import Estimator, as_estimator
from alft.estimators.baselines import Gold, Majority, MaxRL, PassAtK
from alft.estimators.certificate import Certificate
from alft.estimators.closed_form import (
    Euclidean,
    Harmonic,
    KLLog,
    Laplace,
    Polynomial,
    Quadratic,
    Taylor,
)
from alft.estimators.links import LogLink, PolynomialLink
from alft.estimators.remez import least_bias
from alft.estimators.solved import AQP, Minimax, Monotone

__all__ = ["Certificate", "Estimator", "LogLink", "PolynomialLink", "get_estimator", "least_bias"]

ESTIMATORS: dict[str, type[Estimator]] = {
    "aqp": AQP,
    "monotone": Monotone,
    "minimax": Minimax,
    "kl_log": KLLog,
    "taylor": Taylor,
    "laplace": Laplace,
    "harmonic": Harmonic,
    "euclidean": Euclidean,
    "quadratic": Quadratic,
    "polynomial": Polynomial,
    "majority": Majority,
    "gold": Gold,
    "pass_at_k": PassAtK,
    "maxrl": MaxRL,
}


def get_estimator(name: str = "aqp", **options: Any) -> Estimator:
    """An estimator, whose `table(n)` is a float64 array of n + 1 entries.

    Args:
        name: One that docs/estimators.md lists, or your own class as `my_module.MyClass`.
        **options: The arguments of its class, such as `bias_ratio` for "aqp".
    """
    found = plugins.find("estimator", name, ESTIMATORS)
    plugins.require_options(f"The estimator {name}", found, options)
    if name in ESTIMATORS and any(isinstance(value, str) for value in options.values()):
        raise InputError(f"The options {options} of {name} must be numbers.")
    return as_estimator(plugins.build(f"The estimator {name}", found, options))
