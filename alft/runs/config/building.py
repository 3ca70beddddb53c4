"""Build the estimator, answer reader and rewards that settings name, the user's own included."""

import inspect
from collections.abc import Callable
from typing import Any

from alft import plugins
from alft.answers import AnswerReader
from alft.configs.fields import Is
from alft.configs.objective import term_settings
from alft.configs.run_settings import AnswerSettings, RewardSettings, Settings, flatten, properties
from alft.data.examples import Readers
from alft.errors import InputError
from alft.estimators import Estimator, get_estimator


def build_estimator(settings: dict[str, Any]) -> Estimator:
    if not settings.get("name"):
        raise InputError("For your own estimator, set estimator.name=my_module.MyClass.")
    return get_estimator(**settings)


def build_reader(settings: AnswerSettings) -> AnswerReader:
    function = plugins.locate("answers.function", settings.function) if settings.function else None
    options: dict[str, Any] = settings.model_dump(exclude={"similarity"}) | {"function": function}
    return AnswerReader(**options)


def game_columns(settings: Settings) -> Readers:
    """The columns of the data that the game reads."""
    from alft.referee.referee import Referee

    game, reader = settings.game, build_reader(settings.answers)
    paraphrases = settings.trainer.get("paraphrases", False)
    return Referee(
        game=game.name, reader=reader, options=game.model_extra, paraphrases=paraphrases
    ).columns


def build_rewards(settings: list[RewardSettings]) -> list[Callable[..., Any]]:
    functions = [plugins.locate("rewards.function", reward.function) for reward in settings]
    for reward, function in zip(settings, functions, strict=True):
        if not inspect.getfullargspec(function).varkw:
            raise InputError(
                f"TRL passes more keywords than {reward.function} takes. Define it with "
                "(completions, **kwargs), and return a number for each completion."
            )
    return functions


def code_checksums(settings: Settings) -> dict[str, str | None]:
    """Of each class and function of the user's that the settings name."""
    values = flatten(settings.model_dump())
    names = [value for key, value in values.items() if Is.CODE in properties(key)]
    names += [settings.estimator.get("name"), *(reward.function for reward in settings.rewards)]
    names += dict(term_settings(settings.game.terms or {}))
    own = (n for n in names if n and plugins.is_users(n) and not n.startswith("alft."))
    return {name: plugins.checksum(plugins.locate("The name", name)) for name in own}
