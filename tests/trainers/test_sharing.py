"""Prefix sharing changes the cost of a step, and nothing else."""

import copy
from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from peft import LoraConfig
from scipy.stats import chisquare

from alft.trainers.sharing import attention, families, flash
from alft.trainers.sharing.passes import plan_passes
from alft.trainers.sharing.sampling import sample
from alft.trainers.sharing.scoring import PackedBatch
from alft.trainers.sharing.segments import Segments
from tests import tiny
from tests.families import network as network_of

pytestmark = pytest.mark.filterwarnings("ignore:fan_in_fan_out")

PROMPTS = ["a", "bcabca", "ab", "ac"]  # An empty prefix, a long one, and two that are equal.
MIXED = [(1, 0), (1, 2, 3, 1), (2, 2, 0), (0,)]
UNANIMOUS = [(3, 0), (3, 1, 0), (3, 3, 3, 3), (3, 2, 0)]


def step(folder, architecture, shared, script, lora=False, prompts=PROMPTS, **settings):
    adapter = LoraConfig(r=2, target_modules="all-linear", task_type="CAUSAL_LM") if lora else None
    trainer = tiny.trainer(
        folder,
        tiny.family(architecture) if isinstance(architecture, str) else architecture(),
        prompts,
        kind=tiny.Scripted,
        parts={"peft_config": adapter},
        share_prompts=shared,
        shuffle_dataset=False,
        **{"per_device_train_batch_size": 16, **settings},
    )
    assert trainer.sharing.scoring == shared
    tiny.nudge(trainer.model)
    return tiny.gradients(trainer, [script])[0], trainer


def assert_same_gradient(folder, architecture, script, **settings):
    plain, plain_trainer = step(folder, architecture, False, script, **settings)
    fast, fast_trainer = step(folder, architecture, True, script, **settings)
    assert plain.norm() > 1e-3
    assert (fast - plain).norm() < 2e-5 * plain.norm()
    for name in ("loss", "kl"):
        assert tiny.logged(fast_trainer, name) == pytest.approx(
            tiny.logged(plain_trainer, name), abs=1e-5
        )


@pytest.mark.parametrize("architecture", tiny.two_quick(families.ATTENTION_ONLY, ("qwen2", "gpt2")))
@pytest.mark.parametrize(("lora", "micro_batch"), [(False, 16), (True, 2)])
def test_the_gradient_is_the_plain_paths(tmp_path, architecture, lora, micro_batch):
    assert_same_gradient(
        tmp_path,
        architecture,
        MIXED + UNANIMOUS + MIXED[::-1] + MIXED,
        lora=lora,
        beta=0.3,
        per_device_train_batch_size=micro_batch,
        gradient_accumulation_steps=16 // micro_batch,
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"mode": "paper", "beta": 0.3},
        {"mode": "paper"},
        {"activation_checkpointing": True, "beta": 0.3},
        {"activation_checkpointing": True, "lora": True},
        {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 4},
    ],
    ids=str,
)
def test_it_is_so_under_other_settings_and_with_skipped_groups(tmp_path, settings):
    assert_same_gradient(tmp_path, "qwen2", UNANIMOUS + MIXED + UNANIMOUS + MIXED, **settings)


@pytest.mark.parametrize("mode", ["unbiased", "paper"])
def test_it_is_so_where_traces_repeat_or_differ_only_at_their_ends(tmp_path, mode):
    script = [(1, 2), (2, 0), (1, 2), (1, 0)] * 2 + [(1,), (2,), (3,), (2,)] * 2
    assert_same_gradient(tmp_path, "llama", script, beta=0.3, mode=mode)


@pytest.mark.parametrize("architecture", ["llama", "gemma3_text"])
@pytest.mark.parametrize("room", [1, 6])
def test_it_is_so_where_a_group_fills_several_bundles(tmp_path, monkeypatch, architecture, room):
    monkeypatch.setattr("alft.trainers.sharing.scoring.BUNDLE_TOKENS", room)
    group = [(1, 2, 0), (1, 2, 3, 1), (1, 3, 3, 0), (2, 2, 0)]
    assert_same_gradient(tmp_path, architecture, group * 4)


@pytest.mark.parametrize("architecture", ["qwen2", "gpt2"])
@pytest.mark.parametrize("prompts", [PROMPTS, ["abcab", "abca", "abbcc", "cabc"], ["a", "b"] * 2])
def test_it_is_so_in_flash_attentions_layout(tmp_path, monkeypatch, architecture, prompts):
    calls = []

    def kernel(query, key, value, query_starts, key_starts, *_, window_size_left, scale, **__):
        layer, results = attention.AttentionLayer(0, scale, window_size_left + 1), []
        queries = query.split(query_starts.diff().tolist())
        keys, values = (tensor.split(key_starts.diff().tolist()) for tensor in (key, value))
        for own in zip(queries, keys, values, strict=True):
            places = torch.arange(len(own[1]))
            bias = attention.as_bias(layer.sees(places[-len(own[0]) :, None] - places), value)
            results.append(layer.attend(*(t.transpose(0, 1)[None] for t in own), bias)[0])
        calls.append(len(results))
        return [torch.cat(results, dim=1).transpose(0, 1)]

    monkeypatch.setattr(flash, "can_attend", lambda *_: True)
    monkeypatch.setattr(torch.ops.aten, "_flash_attention_forward", kernel)
    script = MIXED + UNANIMOUS + MIXED[::-1] + [(1, 2), (2, 0), (1, 2), (1, 2, 3, 0)]
    assert_same_gradient(tmp_path, architecture, script, prompts=prompts, beta=0.3)
    assert calls


def test_it_is_so_where_prompts_begin_alike(tmp_path):
    prompts = ["abcab", "abca", "abbcc", "cabc"]
    assert_same_gradient(tmp_path, "gpt2", MIXED * 4, prompts=prompts, beta=0.3)


@given(st.lists(st.tuples(st.integers(0, 1), st.lists(st.integers(0, 2), max_size=5)), min_size=1))
def test_each_different_beginning_is_packed_once(pairs):
    stems, rows = zip(*pairs, strict=True)
    packed = Segments(rows, 7, "cpu", stems)
    places = {
        ((stem, *row[: step + 1]), int(packed.index[n, step]) - 7)
        for n, (stem, row) in enumerate(pairs)
        for step in range(len(row))
    }
    assert len(places) == len(dict(places)) == len(packed.tokens)
    for beginning, place in places:
        assert (packed.tokens[place], packed.positions[place]) == (
            beginning[-1],
            len(beginning) - 2,
        )


def test_a_step_of_unanimous_groups_runs_one_token_and_has_no_gradient(tmp_path):
    trainer = tiny.trainer(tmp_path, kind=tiny.Scripted)
    seen = []
    trainer.model.get_input_embeddings().register_forward_hook(
        lambda _, ids, __: seen.append(ids[0].numel())
    )
    assert not tiny.gradients(trainer, [UNANIMOUS * 2]).any()
    assert seen == [1]


@pytest.mark.parametrize("micro_batch", [8, 4])
def test_each_prompt_goes_through_the_model_once_in_each_pass(tmp_path, micro_batch):
    prompt = "abc" * 10
    trainer = tiny.trainer(
        tmp_path,
        prompts=[prompt],
        num_generations=8,
        beta=0.1,
        max_steps=1,
        per_device_train_batch_size=micro_batch,
        gradient_accumulation_steps=8 // micro_batch,
    )
    seen = []
    for network in trainer.networks:
        network.get_input_embeddings().register_forward_hook(
            lambda _, ids, __: seen.append(ids[0].numel())
        )
    trainer.train()
    generated = sum(trace.length for trace in trainer.groups[0].traces)
    assert generated < 8 * 4  # Some traces ended early, and must have left the batch.
    assert 3 * len(prompt) < sum(seen) <= 3 * (len(prompt) - 1 + generated) + 8 // micro_batch


def test_equal_traces_make_one_pass_however_many_micro_batches_they_fill(tmp_path):
    batch = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 8}
    trainer = tiny.trainer(
        tmp_path, prompts=["ab"], kind=tiny.Scripted, num_generations=32, **batch
    )
    seen = []
    trainer.model.get_input_embeddings().register_forward_hook(
        lambda _, ids, __: seen.append(ids[0].numel())
    )
    assert tiny.gradients(trainer, [[(1, 0), (2, 0), (1, 0), (1, 0)] * 8]).any()
    assert seen == [4]


def test_equal_traces_are_decoded_and_scored_once():
    network, seen = tiny.model(letters="ab").eval(), []
    attention.install(network)
    network.get_input_embeddings().register_forward_hook(
        lambda _, ids, __: seen.append(ids[0].numel())
    )
    torch.manual_seed(0)
    traces = [trace.tokens for trace in sample(network, [[1, 2]] * 500, 3, 1.0, lambda _: False)]
    assert seen[1:] == [len({tuple(trace[:n]) for trace in traces}) for n in range(3)]
    ids = torch.tensor([[1, 2, *trace] for trace in traces])
    packed = PackedBatch(ids, torch.ones_like(ids), 3)
    assert packed.inputs["input_ids"].numel() == 1 + sum(seen[1:])
    assert len(packed.labels) == 3 * len(set(map(tuple, traces)))


@pytest.mark.filterwarnings("ignore::alft.errors.AlftWarning")
@pytest.mark.parametrize("loss_type", ["dr_grpo", "grpo", "dapo"])
def test_merged_micro_batches_leave_the_loss_scaled_as_it_was(tmp_path, loss_type):
    prompts = [prompt + "abc" * 12 for prompt in PROMPTS]
    script = MIXED + UNANIMOUS + MIXED[::-1] + MIXED
    settings = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 8}
    settings["allow_bias"] = True
    assert_same_gradient(
        tmp_path, "llama", script, prompts=prompts, loss_type=loss_type, **settings
    )
    passes = step(tmp_path, "llama", True, script, prompts=prompts, **settings)[1]._passes
    assert max(len(batch["advantages"]) for batch in passes) > 2


@given(st.data())
def test_no_pass_holds_more_tokens_than_a_plain_micro_batch(data):
    size, groups, micro_batch, prompt, width = (
        data.draw(st.integers(1, most)) for most in (9, 4, 8, 40, 12)
    )
    rows = size * groups
    lengths = torch.tensor(data.draw(st.lists(st.integers(0, width), min_size=rows, max_size=rows)))
    ids = (torch.arange(rows) // size)[:, None].expand(-1, prompt + width)
    mask = (torch.arange(prompt + width) < prompt + lengths[:, None]).long()
    passes = plan_passes(ids, mask, width, micro_batch)
    assert [row for part in passes for row in range(rows)[part]] == list(range(rows))
    assert len(passes) <= -(-rows // micro_batch)
    for part in filter(lambda part: lengths[part].any(), passes):
        tokens = PackedBatch(ids[part], mask[part], width).inputs["input_ids"].numel()
        assert tokens <= micro_batch * (prompt + width)


@pytest.mark.parametrize(
    "architecture",
    tiny.two_quick([*families.ATTENTION_ONLY, *families.HYBRIDS], ("qwen2", "qwen3_5_text")),
)
def test_the_sampler_draws_from_the_policy(architecture):
    network, prompts, draws = tiny.family(architecture, "ab").eval(), [[1], [2, 1, 1, 2, 2]], 1500
    plain = copy.deepcopy(network)
    attention.install(network)
    torch.manual_seed(0)
    samples = sample(network, prompts * draws, 3, 0.8, lambda tokens: tokens[-1] == tiny.END)
    traces = tiny.all_traces(3, 3)
    for number, prompt in enumerate(prompts):
        exact = tiny.log_probs(plain, prompt, traces, 0.8).detach().double()
        own = samples[number::2]
        found = torch.tensor([sum(trace.log_probs) for trace in own], dtype=torch.float64)
        torch.testing.assert_close(
            found, exact[[traces.index(tuple(t.tokens)) for t in own]], atol=1e-5, rtol=0
        )
        counts = Counter(tuple(trace.tokens) for trace in own)
        assert (
            chisquare([counts[t] for t in traces], draws * exact.softmax(0).numpy()).pvalue > 1e-3
        )


@pytest.mark.parametrize("architecture", ["qwen2", "gpt_oss", "qwen3_5_text"])
def test_long_traces_keep_their_log_probabilities_as_others_leave(architecture):
    network, prompts = (
        tiny.family(architecture, max_position_embeddings=128).eval(),
        [[1, 2], [3] * 9, [2]] * 2,
    )
    attention.install(network)
    torch.manual_seed(0)
    samples = sample(network, prompts, 70, 1.0, lambda tokens: sum(tokens) > 70)
    lengths = {len(trace.tokens) for trace in samples}
    assert len(lengths) > 1 and max(lengths) > 32  # The cache has had to grow.
    for prompt, trace in zip(prompts, samples, strict=True):
        exact = tiny.log_probs(network, prompt, [trace.tokens]).item()
        assert sum(trace.log_probs) == pytest.approx(exact, abs=1e-4)


def test_greedy_traces_are_the_same_on_both_paths(tmp_path):
    fast, plain = (
        tiny.trainer(tmp_path, tiny.model("gpt2"), share_prompts=s) for s in (True, False)
    )
    assert fast.greedy_completions(PROMPTS) == plain.greedy_completions(PROMPTS)


def long_rope(steady):
    factors = {"short_factor": [1.0] * 2, "long_factor": [4.0] * 2, "factor": 2.0}
    rope = {"rope_type": "longrope", "rope_theta": 1e4, **factors}
    return lambda: tiny.family(
        "phi3", rope_parameters=rope, original_max_position_embeddings=steady
    )


@pytest.mark.parametrize("family", ["gemma3", "gemma4"])
def test_it_is_so_inside_a_multimodal_model(tmp_path, family):
    assert_same_gradient(tmp_path, lambda: network_of(family), MIXED * 4, beta=0.3, lora=True)


@pytest.mark.parametrize("family", ["gemma3", "gemma4", "qwen3_5"])
def test_a_multimodal_model_samples_as_it_scores(family):
    network, prompts = network_of(family).eval(), [[1], [2, 1, 1, 2, 2]] * 2
    attention.install(network)
    for prompt, trace in zip(
        prompts, sample(network, prompts, 6, 1.0, lambda _: False), strict=True
    ):
        exact = tiny.log_probs(network, prompt, [trace.tokens]).item()
        assert sum(trace.log_probs) == pytest.approx(exact, abs=1e-4)


def test_it_is_so_under_longrope_at_lengths_that_are_never_rescaled(tmp_path):
    assert_same_gradient(tmp_path, long_rope(10), MIXED * 4, beta=0.3)


@pytest.mark.filterwarnings("ignore::alft.errors.AlftWarning")
@pytest.mark.parametrize(
    ("network", "settings", "reason", "shares"),
    [
        (lambda: tiny.model("olmo2"), {}, "olmo2 has not been checked", (False, False)),
        (long_rope(6), {}, "depends on the batch's length", (False, False)),
        (tiny.model, {"top_p": 0.9, "allow_bias": True}, "top_p is set", (False, True)),
        (lambda: tiny.family("qwen3_5_text"), {}, "recurrent layers", (True, False)),
        (lambda: tiny.family("qwen3_moe"), {"mode": "paper"}, "router's loss", (True, False)),
    ],
)
def test_what_rules_a_short_cut_out_is_said_once(
    tmp_path, caplog, network, settings, reason, shares
):
    trainer = tiny.trainer(tmp_path, network(), beta=0.1, **settings)
    trainer.train()
    assert (trainer.sharing.sampling, trainer.sharing.scoring) == shares
    assert min(tiny.logged(trainer, "entropy")) > 0
    assert caplog.text.count(reason) == 1
    assert all(norm > 0 for norm in tiny.logged(trainer, "grad_norm"))


def test_in_bfloat16_the_sampler_keeps_up_with_large_attention_scores():
    network, prompt = (
        tiny.model("qwen2", rope_parameters={"rope_type": "default", "rope_theta": 1e12}).eval(),
        [1, 2, 3, 1, 2],
    )
    for layer in network.model.layers:  # Like Qwen's, a bias that shifts all scores by hundreds.
        layer.self_attn.q_proj.bias.data[1::4] = layer.self_attn.k_proj.bias.data[1::4] = 40.0
    attention.install(network)
    torch.manual_seed(0)
    with torch.autocast("cpu", torch.bfloat16):
        samples = sample(network, [prompt] * 32, 8, 1.0, lambda _: False)
        scored = tiny.log_probs(
            lambda **inputs: SimpleNamespace(logits=network(**inputs).logits.float()),
            prompt,
            [trace.tokens for trace in samples],
        )
    assert (torch.tensor([sum(trace.log_probs) for trace in samples]) - scored).abs().mean() < 0.05


def test_the_sampling_batch_can_be_bounded(tmp_path):
    trainer = tiny.trainer(tmp_path, max_sampling_batch=3, beta=0.1, max_steps=1)
    trainer.train()
    assert abs(tiny.logged(trainer, "kl")[0]) < 1e-5  # Each trace kept its own prompt.
    sizes = []
    trainer.model.get_input_embeddings().register_forward_hook(
        lambda _, ids, __: sizes.append(ids[0].numel())
    )
    trainer.greedy_completions(["a", "b", "c", "a"])
    assert max(sizes) == 3


@pytest.mark.parametrize("architecture", ["gpt2", "qwen2"])
@pytest.mark.parametrize("dora", [False, True])
def test_a_folded_adapter_samples_as_the_policy_and_leaves_no_trace(tmp_path, architecture, dora):
    adapter = LoraConfig(r=2, target_modules="all-linear", task_type="CAUSAL_LM", use_dora=dora)
    trainer = tiny.trainer(
        tmp_path, tiny.model(architecture), parts={"peft_config": adapter}, max_completion_length=12
    )
    tiny.nudge(trainer.model, 0.3)
    before, calls = tiny.weights(trainer.model), []
    for name, module in trainer.model.named_modules():
        if name.endswith("lora_A.default"):
            module.register_forward_hook(lambda *_: calls.append(1))
    samples = trainer.sampler.with_sharing([[1, 2]] * 8)
    assert bool(calls) == dora
    exact = tiny.log_probs(trainer.model, [1, 2], [trace.tokens for trace in samples])
    assert [sum(trace.log_probs) for trace in samples] == pytest.approx(exact.tolist(), abs=1e-4)
    assert calls and torch.equal(tiny.weights(trainer.model), before)
