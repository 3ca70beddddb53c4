"""Every setting of the objective, declared and checked once.

`GameGRPOConfig` inherits these fields and `Referee` takes them as keywords. The command line's
keys, their checks, a run's config.yaml and docs/settings.md are all made from them. So a new
setting is one more field here, and its key is `game.NAME` unless a `Key` says otherwise.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal

from pydantic import Field

from alft import plugins
from alft.configs.fields import Is, Key, check_fields, checked, declared_properties, setting
from alft.errors import InputError, require_choice

Weight = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Finite = Annotated[float, Field(allow_inf_nan=False)]

KL_WEIGHTS = {"coherence": 2.0, "diversity": 1.0}
"""The default KL weights, in reward scales. Coherence has its optimum at collapse up to 1, and
diversity with no KL term spreads over every possible answer. Other games have none."""


def default_kl_weight(game: object, reward_scale: float, estimator: object = None) -> float:
    """The one default of every entry point. `estimator` may be an estimator or its class.

    The baselines have no KL term, as published. Under diversity `majority` is not that baseline.
    """
    is_majority = not getattr(estimator, "has_table", True) and game == "coherence"
    if is_majority or getattr(estimator, "needs_labels", False) or not isinstance(game, str):
        return 0.0
    return KL_WEIGHTS.get(game, 0.0) * reward_scale


@dataclass
class Objective:
    """For each prompt, training maximises the game's reward, less `beta` times the KL."""

    game: Annotated[str, Key("game.name"), Is.CODE] = setting(
        "coherence",
        "`coherence`, `diversity`, `target`, `calibration`, or your class as `my_module.MyGame`.",
    )
    game_options: Annotated[dict[str, Any] | None, Key("game.OPTION")] = setting(
        None, "The settings of that game alone."
    )
    mode: Annotated[Literal["unbiased", "paper"], Key("mode")] = setting(
        "unbiased", "`paper` is the paper's Algorithm 1 to the letter, whose gradient is biased."
    )
    reward_scale: Annotated[Weight, Is.FOR_GAME_REWARD] = setting(
        1.0, "The reward scale: the weight of the game's reward."
    )
    beta: Annotated[Weight | None, Key("game.kl_weight")] = setting(
        None,
        "The KL weight. By default twice the reward scale for coherence, and once for diversity. "
        "Other games and the baselines have none.",
    )
    scale_rewards: Annotated[str | bool | None, Key("trainer.scale_rewards")] = setting(
        None, "As in TRL. By default `none`, or `group` in paper mode."
    )
    no_answer_reward: Annotated[Finite | None, Is.FOR_GAME_REWARD] = setting(
        None,
        "The reward for giving no answer. By default a built-in game gives `reward_scale` "
        "less than its least other reward.",
    )
    among: Annotated[Literal["all", "right", "wrong"], Is.FOR_GAME_REWARD] = setting(
        "all",
        "For the diversity game: reward variety among only the `right` or the `wrong` answers. "
        "Every right answer then outranks every wrong one.",
    )
    margin: Annotated[Annotated[Finite, Field(gt=0)] | None, Is.FOR_GAME_REWARD] = setting(
        None,
        "With `among`, a right answer's least lead, as a share of the range of rewards for rarity. "
        "By default 0.25 for `right`, and 4 for `wrong`.",
    )
    checker: Annotated[str | None, Is.CODE, Is.FOR_GAME_REWARD] = setting(
        None,
        "Your function of an answer and its `row` that says if it is right, in place of labels.",
    )
    similarity: Annotated[str | None, Key("answers.similarity"), Is.CODE, Is.FOR_GAME_REWARD] = (
        setting(
            None,
            "Count answers by how far they agree: `embeddings`, or your function from a list of "
            "answers and their `row` to a matrix.",
        )
    )
    gold_weight: Annotated[Weight, Is.FOR_GAME_REWARD] = setting(
        0.0, "Added to the reward of a right answer. At 0, labels reach only the metrics."
    )
    reward_terms: Annotated[dict[Any, Any] | None, Key("game.terms")] = setting(
        None, "Further rewards by name, each with a weight, or with `weight` and its own settings."
    )
    label_column: Annotated[str, Key("trainer.label_column"), Is.FOR_GAME_REWARD] = setting(
        "answer", "The column of labels. On the command line, set `data.label_column` instead."
    )
    commonness_weight: Annotated[Weight, Key("trainer.commonness_weight")] = setting(
        0.0, "Penalises an answer by the log of its share among the other prompts of the batch."
    )
    commonness_decay: Annotated[Weight, Field(le=1), Key("trainer.commonness_decay")] = setting(
        0.0, "Above 0, that share also counts earlier steps, each this much less than the next."
    )
    voters: Annotated[Literal["own", "reference"], Key("trainer.voters")] = setting(
        "own", "`reference` counts K completions of the starting policy, and not the group's own."
    )
    refresh_voters: Annotated[Count | None, Key("trainer.refresh_voters")] = setting(
        None, "The policy replaces the reference voters every so many steps."
    )
    paraphrases: Annotated[bool, Key("trainer.paraphrases"), Is.PROTOCOL] = setting(
        False, "Each completion answers its prompt or one of the prompt's `paraphrases`, at random."
    )
    average_rate: Annotated[float, Field(gt=0, le=1)] = setting(
        1.0,
        "Below 1, each prompt's rewards are a running average over its visits, in which the new "
        "group has this weight. That gives less noise, some lag and the same optimum.",
    )
    average_max_prompts: Count = setting(
        20_000, "The running average keeps this many prompts, and 64 answers for each."
    )
    allow_bias: Annotated[bool, Key("allow_bias"), Is.INCIDENTAL, Is.FOR_GAME_REWARD] = setting(
        False, "Train in unbiased mode even with a setting that biases the gradient."
    )
    allow_unsafe: Annotated[bool, Key("allow_unsafe"), Is.INCIDENTAL, Is.FOR_GAME_REWARD] = setting(
        False, "Train even with [a setting that can hardly be meant](training.md#what-is-refused)."
    )

    def __post_init__(self) -> None:
        check_fields(self, Objective)
        require_choice("scale_rewards", self.scaling, ("none", "group", "batch"))
        if self.refresh_voters is not None and self.voters == "own":
            raise InputError(f"refresh_voters={self.refresh_voters} needs voters=reference.")
        if self.commonness_decay and not self.commonness_weight:
            raise InputError("commonness_decay needs a commonness_weight above 0.")
        if self.average_rate < 1 and (self.mode != "unbiased" or self.scaling != "none"):
            raise InputError("An average_rate below 1 needs mode=unbiased and scale_rewards=none.")
        if self.average_rate < 1 and self.voters != "own":
            raise InputError("An average_rate below 1 needs the group's own counts, and no voters.")
        terms = [name for name, weight, _ in self.terms() if weight]
        if self.similarity and (self.average_rate < 1 or "commonness" in terms):
            other = "average_rate" if self.average_rate < 1 else "the commonness penalty"
            raise InputError(f"similarity does not work with {other}, which needs equal answers.")

    def refuse_bias(self, faults: Iterable[str]) -> None:
        """Each fault is a sentence that names a setting, and says how to mend it."""
        if self.mode == "unbiased" and not self.allow_bias and (text := " ".join(faults)):
            raise InputError(f"The gradient would be biased. {text} Or set allow_bias=true.")

    def refuse_unsafe(self, faults: Iterable[str]) -> None:
        if not self.allow_unsafe and (text := " ".join(faults)):
            raise InputError(f"{text} To train even so, set allow_unsafe=true.")

    @property
    def scaling(self) -> str:
        """Which deviation the advantages are divided by: "none", "group" or "batch"."""
        if isinstance(self.scale_rewards, str):
            return self.scale_rewards
        divides = self.mode == "paper" if self.scale_rewards is None else self.scale_rewards
        return "group" if divides else "none"

    @property
    def by_name(self) -> dict[str, Any]:
        """The fields that may hold a user's code, with that as names, which can be stored."""
        terms = self.reward_terms and {plugins.name_of(k): v for k, v in self.reward_terms.items()}
        named: dict[str, Any] = {"reward_terms": terms}
        for name, properties in declared_properties(Objective).items():
            if Is.CODE in properties and getattr(self, name) is not None:
                named[name] = plugins.name_of(getattr(self, name))
        return named

    def terms(self) -> Iterator[tuple[Any, float, dict[str, Any]]]:
        """The name or class of each reward term, with its weight and its options."""
        given = dict(term_settings(self.reward_terms or {}))
        decay = {"decay": self.commonness_decay}
        for name, weight, options in (
            ("gold", self.gold_weight, {}),
            ("commonness", self.commonness_weight, decay),
        ):
            if weight and name in given:
                raise InputError(f"{name}_weight is set, and so is the term {name}. Keep one.")
            if weight:
                yield name, weight, options
        for name, options in given.items():
            title = f"The weight of {plugins.name_of(name)}"
            yield name, checked(title, options.pop("weight", None), Weight), options


def term_settings(terms: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[Any, Any]]:
    """On the command line, game.terms.mine.Brevity=1 arrives as {mine: {Brevity: 1}}."""
    for key, value in terms.items():
        name = f"{prefix}{key}" if prefix else key
        if not isinstance(value, Mapping):
            yield name, {"weight": value}
        elif "weight" in value or name in ("gold", "commonness") or not isinstance(name, str):
            yield name, dict(value)
        else:
            yield from term_settings(value, f"{name}.")


def keys() -> dict[str, str]:
    """Each field's key on the command line."""
    found = {}
    for own in fields(Objective):
        marks = (m.name for m in getattr(own.type, "__metadata__", ()) if isinstance(m, Key))
        found[own.name] = next(marks, f"game.{own.name}")
    return found
