"""Forecast a sweep's jobs: sample each untrained model once, and solve each objective."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from alft.answers.groups import Group
from alft.configs.fields import Is
from alft.configs.objective import Objective, keys
from alft.configs.run_settings import Settings, defining, flatten, properties
from alft.errors import InputError, faults_in
from alft.games import forecast
from alft.games.answer_shares import AnswerShares
from alft.referee.referee import Referee
from alft.runs.config import building
from alft.runs.records.forecasts import Forecast

Row = dict[str, Any]

_OF_THE_START = ("model.", "data.", "answers.", "game.distribution", "game.checker")
_ONLY_OF_TRAINING = ("model.lora", "data.max_prompts", "data.repeat")


def start_of(settings: Settings) -> Row:
    """The settings on which the untrained model's samples depend."""
    return {
        key: value
        for key, value in defining(settings.model_dump()).items()
        if key.startswith((*_OF_THE_START, "eval.prompts")) or Is.PROTOCOL in properties(key)
        if not key.startswith(_ONLY_OF_TRAINING)
    }


def samples_name(settings: Settings, samples: int) -> str:
    return f"samples-{zlib.crc32(repr([start_of(settings), samples]).encode()):08x}.jsonl"


def referee_of(settings: Settings) -> Referee:
    """The job's referee, with its tables solved, or a refusal of what cannot be forecast."""
    if settings.rewards:
        raise InputError("A forecast cannot model `rewards`. Run a sweep for that.")
    values = flatten(settings.model_dump())
    given = {name: values[key] for name, key in keys().items() if values.get(key) is not None}
    game = settings.game
    given |= {"game_options": game.model_extra or None, "reward_terms": game.terms or None}
    objective = Objective(**given)
    estimator = building.build_estimator(settings.estimator)
    referee = Referee(estimator, reader=building.build_reader(settings.answers), **vars(objective))
    forecast.require_forecastable(referee)
    referee.prepare(settings.K, warns=False)
    return referee


def sample_start(settings: Settings, samples: int) -> list[Group]:
    """The untrained model's answers to the held-out prompts, drawn as training draws them."""
    from alft.runs.evaluation import evaluate
    from alft.runs.prompts import from_files

    own = settings.eval.model_copy(update={"samples": samples, "temperature": None, "top_p": None})
    asked = settings.model_copy(update={"eval": own, "seed": 0})
    return evaluate(asked, partial(from_files, training=True))[0]


def forecasts(
    jobs: Sequence[tuple[str, Settings]],
    swept: Sequence[str],
    groups_of: Callable[[Settings], list[Group]],
) -> Iterator[Forecast]:
    """One for each job, which has a label and settings. Jobs with one start share its samples."""
    referees = []
    for label, settings in jobs:  # Every refusal comes before any sampling.
        with faults_in(label):
            referees.append(referee_of(settings))
    starts: dict[str, list[Group]] = {}
    prepared: dict[str, list[AnswerShares]] = {}
    for (label, settings), referee in zip(jobs, referees, strict=True):
        if (start := repr(start_of(settings))) not in starts:
            starts[start] = groups_of(settings)
        game = settings.game
        if (reading := repr([start, game.name, game.among, game.model_extra])) not in prepared:
            with faults_in(label):
                prepared[reading] = _whole_and_half(referee, starts[start])
        whole, half = prepared[reading]
        samples, values = settings.eval.samples, defining(settings.model_dump())
        shown = ("estimator.", "game.", "mode", "K", *swept)
        yield Forecast(
            start_of(settings) | {k: v for k, v in values.items() if k.startswith(shown)},
            whole.metrics(whole.start, samples),
            _at_rest(referee, whole, settings.K, samples),
            _at_rest(referee, half, settings.K, samples),
        )


def _whole_and_half(referee: Referee, sampled: list[Group]) -> list[AnswerShares]:
    """The samples as this referee groups them: all, and every second one."""
    groups = []
    for group in sampled:
        label = {"prompt": group.prompt, referee.label_column: group.accepted or group.label}
        own = referee.group(dict(group.row) | label, list(map(replace, group.traces)))
        if referee.rules.game == "target" and not (own.target or group.target):
            raise InputError("The samples have no `distribution`. Set game.distribution.")
        own.target = own.target or group.target
        groups.append(own)
    needs_labels = referee.rules.needs_labels or referee.terms
    if needs_labels and not any(group.is_labelled for group in groups):
        raise InputError("Its reward needs labels, and the samples have none.")
    asked = [(repr(group.prompt), group.label) for group in groups if group.prompt is not None]
    if needs_labels and len(set(asked)) > len(dict(asked)):
        raise InputError("A forecast cannot model a prompt whose label varies between rows.")
    halves = [group.with_traces(group.traces[::2]) for group in groups]
    return [AnswerShares.of(groups), AnswerShares.of(halves)]


def _at_rest(referee: Referee, shares: AnswerShares, group_size: int, samples: int) -> Row:
    policy = forecast.resting_policy(referee, shares, group_size)
    metrics = shares.metrics(policy, samples)
    if (optimum := forecast.optimum(referee, shares, group_size)) is not None:
        metrics["optimum_distance"] = shares.distance(policy, optimum)
        metrics["optimum_distance_at_start"] = shares.distance(shares.start, optimum)
    return metrics
