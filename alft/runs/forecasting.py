"""Forecast a sweep's jobs: sample each untrained model once, and solve each objective."""

import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from alft.answers.groups import Group
from alft.configs.objective import Objective, keys
from alft.configs.run_settings import AnswerSettings, Settings, defining, flatten
from alft.errors import InputError, faults_in
from alft.games import forecast
from alft.games.answer_shares import AnswerShares
from alft.referee.referee import Referee
from alft.runs.config import building
from alft.runs.records.forecasts import Forecast, decides_the_end

Row = dict[str, Any]
Samples = tuple[list[Group], AnswerSettings]
"""The untrained model's groups, with the settings by which their answers were compared."""

_OF_TRAINING = re.compile(r"estimator\..+|mode|K|eval\.samples|game\.(?!distribution|checker).+")


def start_of(settings: Settings, inputs: Row) -> str:
    """A name for all on which the untrained model's samples depend. `inputs` are checksums."""
    own = {k: v for k, v in _decisive(settings).items() if not _OF_TRAINING.fullmatch(k)}
    read = {"model", "data", settings.answers.function, settings.game.checker}
    own |= {k: v for k, v in inputs.items() if k.removesuffix(".checksum") in read}
    return f"{zlib.crc32(repr(own).encode()):08x}"


def _decisive(settings: Settings) -> Row:
    return {k: v for k, v in defining(settings.model_dump()).items() if decides_the_end(k)}


def referee_of(settings: Settings) -> Referee:
    """The job's referee, with its tables solved, or a refusal of what cannot be forecast."""
    if settings.rewards:
        raise InputError("A forecast cannot model `rewards`. Run a sweep for that.")
    if settings.eval.temperature is not None or settings.eval.top_p is not None:
        raise InputError(
            "A forecast is at training's temperature. Unset eval.temperature and top_p."
        )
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


def sample_start(settings: Settings, samples: int) -> Samples:
    """The untrained model's answers to the held-out prompts, drawn as training draws them."""
    from alft.runs.evaluation import evaluate
    from alft.runs.prompts import from_files

    own = settings.eval.model_copy(update={"samples": samples})
    asked = settings.model_copy(update={"eval": own, "seed": 0})
    return evaluate(asked, partial(from_files, training=True))[0], asked.answers


def forecasts(
    jobs: Sequence[tuple[str, Settings]],
    inputs_of: Callable[[Settings], Row],
    samples_of: Callable[[Settings, str], Samples],
) -> Iterator[Forecast]:
    """One for each job, which has a label and settings. Jobs with one start share its samples.

    Args:
        inputs_of: Gives the checksums of a job's model, data and code.
        samples_of: Gives the samples of a job, and takes the name of its start.
    """
    for label, settings in jobs:  # These refusals come before any sampling.
        with faults_in(label):
            referee_of(settings)
    starts: dict[str, Samples] = {}
    prepared: dict[str, list[AnswerShares]] = {}
    for label, asked in jobs:
        inputs, game, samples = inputs_of(asked), asked.game, asked.eval.samples
        if (start := start_of(asked, inputs)) not in starts:
            starts[start] = samples_of(asked, start)
        groups, answers = starts[start]
        settings = asked.model_copy(update={"answers": answers})
        referee, reading = (
            referee_of(settings),
            repr([start, game.name, game.among, game.model_extra]),
        )
        with faults_in(label):
            if reading not in prepared:
                prepared[reading] = [_shares(referee, groups, every) for every in (1, 2)]
            whole, half = prepared[reading]
            if referee.rules.needs_labels or referee.terms:
                _require_labels(whole.groups)
        yield Forecast(
            _decisive(settings) | inputs,
            whole.metrics(whole.start, samples),
            _at_rest(referee, whole, settings.K, samples),
            _at_rest(referee, half, settings.K, samples),
        )


def _shares(referee: Referee, sampled: list[Group], every: int) -> AnswerShares:
    """Every so many of the samples, as this referee groups them."""
    if max(len(group.traces) for group in sampled) < 2:
        raise InputError("A forecast needs many samples of each prompt, and these have one.")
    groups = []
    for group in sampled:
        label = {"prompt": group.prompt, referee.label_column: group.accepted or group.label}
        own = referee.group(dict(group.row) | label, list(map(replace, group.traces[::every])))
        if referee.rules.game == "target" and not (own.target or group.target):
            raise InputError("The samples have no `distribution`. Set game.distribution.")
        own.target = own.target or group.target
        groups.append(own)
    return AnswerShares.of(groups)


def _require_labels(groups: list[Group]) -> None:
    if not any(group.is_labelled for group in groups):
        raise InputError("Its reward needs labels, and the samples have none.")
    asked = [(repr(group.prompt), group.label) for group in groups if group.prompt is not None]
    if len(set(asked)) > len(dict(asked)):
        raise InputError("A forecast cannot model a prompt whose label varies between rows.")


def _at_rest(referee: Referee, shares: AnswerShares, group_size: int, samples: int) -> Row:
    policy = forecast.resting_policy(referee, shares, group_size)
    metrics = shares.metrics(policy, samples)
    if (optimum := forecast.optimum(referee, shares, group_size)) is not None:
        metrics["optimum_distance"] = shares.distance(policy, optimum)
        metrics["optimum_distance_at_start"] = shares.distance(shares.start, optimum)
    return metrics
