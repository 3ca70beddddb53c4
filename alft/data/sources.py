"""Find the training and held-out examples, and keep the two apart."""

import random
from dataclasses import dataclass, field
from typing import Any

from alft.configs.data_settings import OWN_SET, DataSettings, Source
from alft.data import sums
from alft.data.columns.reading import SheetReader
from alft.data.examples import CHECKSUM_DIGITS, Example, Readers, Sheet, checksum
from alft.data.formats import origins
from alft.data.formats.files import Row
from alft.data.formats.origins import Parts
from alft.errors import InputError, notice, warn


class OnlyTestPrompts(InputError):
    """The data can be evaluated on, but leaves nothing to train on."""


@dataclass
class Splits:
    train: list[Example]
    held_out: list[Example]
    record: dict[str, Any] = field(default_factory=dict)
    """What was done to the data, for the run's summary."""
    sheets: list[Sheet] = field(default_factory=list)
    """All that was read, whether it is used or not."""
    sets: dict[str, list[Example]] = field(default_factory=dict)
    """`held_out` by name, where data.held_out_sets names any."""
    has_test_part: bool = True
    """False if `held_out` was taken from the data's only part."""


def load_splits(
    settings: DataSettings, training: bool = True, readers: Readers | None = None
) -> Splits:
    """Without `training` or a `held_out_fraction`, data that has one part is all held out."""
    parts = _find(settings, readers)
    named = {
        name: _named_set(name, source, settings, readers)
        for name, source in settings.held_out_sets.items()
    }
    sheets = [sheet for part in (*parts, *named.values()) for sheet in part]
    train, own = map(_examples, parts)
    has_test_part = bool(own or (named and training))
    if not own and (settings.train_on_held_out or not (training or settings.held_out_fraction)):
        train, own = [], train
    sets = {name: _examples(part) for name, part in named.items()}
    if sets and own:
        if OWN_SET in sets:
            raise InputError(f"data.held_out_sets.{OWN_SET}: the data's own part has that name.")
        sets = {OWN_SET: own, **sets}
    held_out = [example for examples in sets.values() for example in examples] or own
    if settings.train_on_held_out:
        if len(own) > 1:
            notice("data.train_on_held_out: training on the very prompts that are evaluated.")
        if training and (unused := len(_apart(train, own))):
            warn(
                f"With data.train_on_held_out=true, the test part is trained on, and {unused} "
                "prompts of the training part are not. To train on those, unset it."
            )
        overlap = len(held_out) - len(_apart(held_out, own))
        return Splits(own, held_out, {"train_on_held_out": True, "overlap": overlap}, sheets, sets)
    if not training and not train:
        return Splits([], held_out, {}, sheets, sets, has_test_part)
    if not (train or own):
        raise OnlyTestPrompts(
            "data.held_out_sets are only evaluated. Name the training prompts with data.path."
        )
    if not train or (not held_out and settings.held_out_fraction is None):
        has_no_split = "To hold out only a share, set data.held_out_fraction=0.1. " * bool(train)
        raise _only_test_prompts(settings, f"has only test prompts. {has_no_split}")
    if not held_out:
        train, held_out = _split(train, settings)
    apart = _apart(train, held_out)
    if training and train and not apart:
        raise _only_test_prompts(
            settings,
            "holds out every one of its training prompts too. To measure on unseen prompts, hold "
            "out others with data.held_out_path. ",
        )
    if overlap := len(train) - len(apart):
        notice(f"{overlap} training prompts are also held out, so training leaves them out.")
    record = {"train_on_held_out": False, "overlap": overlap}
    return Splits(apart, held_out, record, sheets, sets, has_test_part)


def _apart(examples: list[Example], others: list[Example]) -> list[Example]:
    """The examples that share no wording with any of the others."""
    taken = {identity for example in others for identity in example.identities}
    return [example for example in examples if taken.isdisjoint(example.identities)]


def _only_test_prompts(settings: DataSettings, fault: str) -> OnlyTestPrompts:
    return OnlyTestPrompts(
        f"{settings.path or settings.hub_id or 'The data'} {fault}To train on the held-out "
        "prompts themselves, as test-time RL does, set data.train_on_held_out=true."
    )


def _find(settings: DataSettings, readers: Readers | None) -> Parts:
    reader = SheetReader(settings, readers)
    train: list[Sheet] = []
    test: list[Sheet] = []
    if settings.path is not None:
        train, test = origins.from_path(settings.path, reader)
        if settings.held_out_hub_id and not settings.held_out_path:
            notice(
                "data.path replaces the Hub, and so data.held_out_hub_id is not used. To hold that "
                f"out, set data.held_out_sets.NAME.hub_id={settings.held_out_hub_id}."
            )
    elif settings.hub_id is not None:
        train, test = origins.from_hub(settings.hub_id, settings.hub_config, reader)
        if settings.held_out_hub_id and not settings.held_out_path:
            whole, test = origins.from_hub(settings.held_out_hub_id, None, reader, only_test=True)
            test = test or whole
    elif settings.prompt is not None:
        train = [reader.read("data.prompt", [Row("data.prompt", {"prompt": settings.prompt})])]
    elif settings.name == "demo":
        train, test = ([Sheet("The built-in sums", part)] for part in sums.examples())
    elif not settings.held_out_sets:
        raise InputError(
            f"data={settings.name} needs data.path=FILE_OR_FOLDER, data.hub_id=ID or data.prompt."
        )
    if settings.held_out_path is not None:
        whole, test = origins.from_path(settings.held_out_path, reader, only_test=True)
        test = test or whole
    return Parts(train, test)


def _named_set(
    name: str, source: Source, settings: DataSettings, readers: Readers | None
) -> list[Sheet]:
    """It has column settings of its own, but reward functions need the same columns of all."""
    reader = SheetReader(source.model_copy(update={"keep_columns": settings.keep_columns}), readers)
    try:
        if source.path is not None:
            whole, test = origins.from_path(source.path, reader, only_test=True)
        else:
            whole, test = origins.from_hub(str(source.hub_id), source.hub_config, reader, True)
    except InputError as error:
        raise InputError(
            f"The held-out set {name}: {error} For this set, data.KEY is written "
            f"data.held_out_sets.{name}.KEY."
        ) from error
    return test or whole


def _examples(sheets: list[Sheet]) -> list[Example]:
    return [example for sheet in sheets for example in sheet.examples]


def _split(examples: list[Example], settings: DataSettings) -> tuple[list[Example], list[Example]]:
    """The same split for every seed, so that runs can be compared. Repeats stay together.

    By its hash, a question's side does not depend on the other rows. Only where that would hold
    out none is one more taken.
    """
    identities = sorted({example.identity for example in examples})
    fraction, chosen = settings.held_out_fraction, set()
    if fraction and settings.split_by == "hash":
        chosen = {i for i in identities if int(checksum(i), 16) < fraction * 16**CHECKSUM_DIGITS}
        chosen = chosen or {min(identities, key=checksum)}
    elif fraction:
        count = max(1, round(fraction * len(identities)))
        chosen = set(random.Random(0).sample(identities, count))
    if chosen:
        counts = f"{len(chosen)} of its {len(identities)}"
        notice(f"The data has no test part, so {counts} prompts are held out.")
    return (
        [example for example in examples if example.identity not in chosen],
        [example for example in examples if example.identity in chosen],
    )
