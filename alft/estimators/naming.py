"""Estimators as they are written on a command line."""

import yaml

from alft.errors import InputError
from alft.estimators import Estimator, get_estimator

SYNTAX = "a name with any options, such as aqp, aqp:bias_ratio=4 or polynomial:coefficients=[1,2]"


def parse_estimator(text: str) -> Estimator:
    name, *settings = text.split(":")
    options = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        try:
            options[key] = _number(yaml.safe_load(value))
        except (yaml.YAMLError, ValueError, RecursionError):
            equals = ""
        if not equals:
            raise InputError(f"Cannot read the estimator {text!r}. Write {SYNTAX}.")
    estimator = get_estimator(name, **options)
    if not estimator.has_table:
        raise InputError(f"{name} is a baseline: it has no table and no equilibrium.")
    return estimator


def _number(value: object) -> object:
    """YAML takes 1e-3 for text."""
    if isinstance(value, list):
        return list(map(_number, value))
    return float(value) if isinstance(value, str) else value
