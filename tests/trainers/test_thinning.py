from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from alft.errors import InputError
from alft.trainers import thinning
from tests import tiny

ADVANTAGES = st.lists(st.integers(-40, 40).map(lambda n: n**3 / 100), min_size=2, max_size=9)


def outcomes(advantages, kept):
    """Every way to thin a group, each with its probability."""
    chance = thinning.chances(advantages.abs(), kept)
    sums = chance.gather(1, advantages.argsort(stable=True)).cumsum(1)[0]
    edges = torch.cat([-sums % 1, sums.new_tensor([0, 1])]).unique()
    return [
        (high - low, thinning.thinned(advantages, chance, ((low + high) / 2).view(1, 1)))
        for low, high in pairwise(edges)
        if high - low > 1e-12
    ]


@given(ADVANTAGES, st.data())
def test_over_all_draws_each_trace_has_its_own_advantage(values, data):
    kept, advantages = data.draw(st.integers(1, len(values))), torch.tensor([values]).double()
    draws = outcomes(advantages, kept)
    torch.testing.assert_close(sum(p * found for p, found in draws), advantages)
    assert {int(found.count_nonzero()) for _, found in draws} == {min(kept, sum(map(bool, values)))}


def test_chances_follow_the_advantage_up_to_certainty():
    chance = thinning.chances(torch.tensor([[1.0, 12, 0, 2, 1]]), 3)
    assert chance.tolist() == [[0.5, 1, 0, 1, 0.5]]


def test_only_the_kept_traces_reach_the_model_and_the_draw_changes_with_the_step(tmp_path):
    group = [(1, 1, 0), (1, 2, 0), (2, 3, 0), (3, 3, 0), (0,), (2, 1, 1), (1, 3, 3), (3, 1, 2)]
    trainer = tiny.trainer(
        tmp_path, prompts=["a"], kind=tiny.Scripted, num_generations=8, gradient_samples=1
    )
    seen = []
    trainer.model.get_input_embeddings().register_forward_hook(
        lambda _, ids, __: seen.append(ids[0].numel())
    )
    assert len(tiny.gradients(trainer, [group] * 6).unique(dim=0)) > 1
    assert max(seen) == 3
    assert sum(trace.advantage != 0 for trace in trainer.groups[0].traces) > 1


@pytest.mark.parametrize("kept", [0, 5])
def test_a_number_outside_the_group_is_refused(tmp_path, kept):
    with pytest.raises(InputError, match="gradient_samples must be from 1 to K=4"):
        tiny.trainer(tmp_path, gradient_samples=kept)
