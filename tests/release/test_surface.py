"""A program written against a release keeps working: nothing that it offered goes."""

import json
from pathlib import Path

import pytest

from tests import tiny
from tests.release import surface


@pytest.mark.parametrize("release", [1, 2])
@pytest.mark.parametrize("part", surface.PARTS)
def test_all_that_the_release_offered_is_still_there(part, release):
    pinned = json.loads(Path(__file__).with_name(f"surface_{release}.json").read_text("utf-8"))
    assert pinned[part]
    assert not set(pinned[part]) - surface.PARTS[part]()


def test_a_trainer_has_the_attributes_that_it_had(tmp_path):
    trainer = tiny.trainer(tmp_path)
    names = "groups held_out_groups reader rules guard target stop_rule shares_scoring"
    assert not [name for name in [*names.split(), "shares_sampling"] if not hasattr(trainer, name)]
