"""The device's kernels against one another, on a model with Qwen2.5's kind of attention."""

import string

import pytest
import torch
from peft import LoraConfig
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import TrainerCallback

from alft import group_advantages
from alft.estimators import get_estimator
from alft.trainers import probes
from alft.trainers.sharing import attention, flash
from alft.trainers.sharing.scoring import PackedBatch
from tests import tiny

LETTERS = string.ascii_letters
MOST_GAP = {"float32": 1e-4, "bf16": 0.02}
"""The mean distance of a token's log-probabilities."""
MOST_GRADIENT_ERROR = {"float32": 1e-3, "bf16": 0.05}
SHAPES = {"long completions": ((9, 30), 48), "long prompts": ((200, 150), 8)}
"""Two prompts' lengths, and the completions' limit."""

for_each_shape = pytest.mark.parametrize("shape", SHAPES)
with_and_without_lora = pytest.mark.parametrize("lora", [False, True], ids=["all weights", "lora"])


@pytest.fixture
def build(tmp_path, device, precision):
    def trainer(shape, lora, **settings):
        lengths, limit = SHAPES[shape]
        heads = {"num_attention_heads": 6, "num_key_value_heads": 1, "head_dim": 128}
        sizes = {"hidden_size": 256, "max_position_embeddings": 512, "initializer_range": 0.03}
        adapter = LoraConfig(r=4, target_modules="all-linear", task_type="CAUSAL_LM")
        return tiny.trainer(
            tmp_path,
            tiny.model("qwen2", LETTERS, **heads, **sizes),
            [(LETTERS * 5)[start:][:length] for start, length in enumerate(lengths)],
            letters=LETTERS,
            answer=lambda text: str(text < "a") if text else None,
            parts={"peft_config": adapter if lora else None},
            max_completion_length=limit,
            bf16=precision == "bf16",
            activation_checkpointing=True,
            **device.settings | settings,
        )

    return trainer


def drawn(trainer):
    prompts = trainer._tokenize_prompts(list(trainer.train_dataset["prompt"]))[0]
    return probes.Probes.of(trainer).draw([prompt for prompt in prompts for _ in range(4)])


@for_each_shape
@with_and_without_lora
def test_the_sampler_agrees_with_the_scorer_before_and_after_updates(
    build, device, precision, shape, lora
):
    trainer = build(shape, lora, learning_rate=1e-2 if lora else 1e-3)
    gaps, moves, earlier = [], [], []

    class Compare(TrainerCallback):
        def on_step_end(self, *_, **__):
            batch = drawn(trainer)
            scored = probes.Probes.of(trainer).scored(batch)
            assert scored.device.type == device.type
            gaps.append(probes.mean_gap(batch, batch["sampling_per_token_logps"], scored))
            for old, before in earlier[-1:]:
                moves.append(probes.mean_gap(old, before, probes.Probes.of(trainer).scored(old)))
            earlier.append((batch, scored))

        on_train_begin = on_step_end

    trainer.add_callback(Compare())
    trainer.train()
    assert trainer.sharing.sampling and len(gaps) == 3 and max(gaps) < MOST_GAP[precision]
    assert min(moves) > 3 * MOST_GAP[precision]  # So a sampler with the old weights would fail.


@for_each_shape
@with_and_without_lora
def test_the_gradient_with_shared_prefixes_is_that_of_trls_plain_path(
    build, precision, shape, lora
):
    lengths, limit = torch.linspace(1, SHAPES[shape][1], 8).int().tolist(), len(LETTERS) + 1
    random = torch.Generator().manual_seed(0)
    script = [(*torch.randint(1, limit, (n - 1,), generator=random).tolist(), 0) for n in lengths]
    found = {}
    for shared in (False, True):
        trainer = build(shape, lora, kind=tiny.Scripted, share_prompts=shared, beta=0.1)
        assert trainer.sharing.scoring == shared
        tiny.nudge(trainer.model, 0.003)
        found[shared] = tiny.gradients(trainer, [script])[0]
    error = (found[True] - found[False]).norm() / found[False].norm()
    assert error < MOST_GRADIENT_ERROR[precision]


@pytest.mark.parametrize("family", tiny.FAMILIES)
@with_and_without_lora
def test_each_family_samples_and_scores_alike_in_bf16(cuda, tmp_path, device, family, lora):
    heads = {"hidden_size": 64} | ({} if family == "gpt2" else {"head_dim": 16})
    network = tiny.family(family, LETTERS, **heads, initializer_range=0.05)
    adapter = LoraConfig(r=4, target_modules="all-linear", task_type="CAUSAL_LM")
    trainer = tiny.trainer(
        tmp_path,
        network.bfloat16() if lora else network,
        letters=LETTERS,
        parts={"peft_config": adapter if lora else None},
        max_completion_length=40,
        bf16=True,
        **device.settings,
    )
    trainer.train()
    batch, own = drawn(trainer), probes.Probes.of(trainer)
    gap = probes.mean_gap(batch, batch["sampling_per_token_logps"], own.scored(batch))
    assert trainer.sharing.sampling and gap < MOST_GAP["bf16"]
    if trainer.sharing.scoring:
        assert own.sharing_error(batch) < MOST_GRADIENT_ERROR["bf16"]


@pytest.mark.parametrize("window", [None, 1, 70])
@pytest.mark.parametrize(("prompt", "trace"), [(1, 1), (150, 1), (1, 150), (200, 300)])
@pytest.mark.parametrize("width", [80, 256])
def test_flash_attention_and_its_gradient_are_float32s(cuda, window, prompt, trace, width):
    torch.manual_seed(0)
    prompts, traces = torch.randint(2, (3, prompt)).repeat(4, 1), torch.randint(2, (12, trace))
    mask = torch.arange(prompt + trace) <= torch.randint(prompt, prompt + trace, (12, 1))
    packed = PackedBatch(torch.cat([prompts, traces], 1).cuda(), mask.cuda(), trace)
    layer, found = attention.AttentionLayer(0, width**-0.5, window), []
    tokens = packed.inputs["input_ids"].numel()
    *inputs, outer = (torch.randn(tokens, n, width).bfloat16().cuda() for n in (6, 2, 2, 6))
    for dtype in (torch.bfloat16, torch.float32):
        own = [tensor.to(dtype).detach().requires_grad_() for tensor in inputs]
        assert flash.can_attend(layer, own[2]) == (dtype == torch.bfloat16)
        result = packed.attend(layer, *own)
        found.append([result, *torch.autograd.grad(result, own, outer.to(dtype))])
    for ours, exact in zip(*found, strict=True):
        assert (ours - exact).norm() < 0.01 * exact.norm() + 1e-3


@for_each_shape
def test_no_attention_of_a_step_goes_to_cudnn(build, shape):
    names = set()

    class Kernels(TorchDispatchMode):
        def __torch_dispatch__(self, call, types, args=(), kwargs=None):
            names.add(call.__name__)
            return call(*args, **kwargs or {})

    trainer = build(shape, lora=False, max_steps=1, beta=0.1)
    with Kernels():
        trainer.train()
    assert "embedding_dense_backward.default" in names
    assert not [name for name in names if "cudnn" in name]


RANDOM = torch.Generator().manual_seed(0)
IDS = torch.randint(-1, 4, (16, 8), generator=RANDOM)
ADVANTAGES = {
    "coherence": {},
    "paper": {"mode": "paper"},
    "voters": {"votes": (IDS + 2) * (IDS >= 0)},
    "diversity": {"game": "diversity", "extra_rewards": torch.randn(16, 8, generator=RANDOM)},
    "among right": {"game": "diversity", "among": "right", "correct": IDS > 1},
    "among wrong": {"game": "diversity", "among": "wrong", "correct": IDS > 1},
    "similarity": {
        "game": "diversity",
        "agreement": 1 / (1 + (IDS[:, None] - IDS[..., None]).abs()),
    },
    "target": {"game": "target", "shares": IDS.clamp(min=0) / 6},
}


@pytest.mark.parametrize(
    ("estimator", "case"),
    [
        *(("aqp", case) for case in ADVANTAGES),
        *((name, "coherence") for name in ("kl_log", "euclidean", "majority", "gold", "maxrl")),
    ],
)
def test_the_advantages_are_the_cpus(device, estimator, case):
    options = {"correct": IDS == 0} | ADVANTAGES[case]
    moved = {k: v.to(device.type) if torch.is_tensor(v) else v for k, v in options.items()}
    expected = group_advantages(IDS, get_estimator(estimator), **options)
    found = group_advantages(IDS.to(device.type), get_estimator(estimator), **moved)
    assert found.device.type == device.type and expected.abs().max() > 0.1
    torch.testing.assert_close(found.cpu(), expected, atol=1e-9, rtol=1e-9)
