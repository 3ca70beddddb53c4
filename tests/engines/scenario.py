"""What each engine is put through, all in one launch, since starting takes most of the time.

It leaves run folders and a record of what was sampled, for test_engines.py to judge.
"""

import json
import shutil
import sys
from functools import partial
from pathlib import Path

import torch
from accelerate import PartialState
from accelerate.utils import gather_object

from alft import cli, processes
from alft.runs import assembly
from alft.trainers import probes
from alft.trainers.overriding import overridden
from tests.engines.setups import SETUPS

RATE = 0.5
# With plain SGD, the difference of two checkpoints is the gradient, however it was sharded.
SGD = ["steps=2", "trainer.optim=sgd", f"trainer.learning_rate={RATE}", "trainer.max_grad_norm=0"]
VOTERS = ["trainer.paraphrases=true", "trainer.voters=reference"]
ONE_TRACE = ["prompts_per_step=1", "trainer.gradient_samples=1"]  # So one process has none.
STRONG_ADAPTER = "model.lora_alpha=12"  # One trace must move the policy enough to be seen.
GAMES = {"target": ["game=target"], "voters": [*VOTERS, *ONE_TRACE, STRONG_ADAPTER]}


def alft(*arguments):
    assert cli.main(list(arguments)) == 0, arguments


def drawn(trainer):
    batch = probes.Probes.of(trainer).draw([[1, 2], [3]] * 4)
    lengths = batch["completion_mask"].sum(1).tolist()
    traces = [row[:n] for row, n in zip(batch["completion_ids"].tolist(), lengths, strict=True)]
    return list(
        zip(["ab", "c"] * 4, traces, batch["sampling_per_token_logps"].sum(1).tolist(), strict=True)
    )


def spied(build, seen, *arguments):
    trainer = seen["trainer"] = build(*arguments)
    sampler, plain = trainer.sampler, trainer.sampler.sampled

    def voting(prompts):
        with overridden(sampler, force_weight_sync=lambda: None):
            seen["votes"] = drawn(trainer)
        return plain(prompts)

    def scoring(inputs):
        batch = generate(inputs)
        seen["advantages"] = gather_object(batch["advantages"].tolist())
        return batch

    generate = trainer._generate_and_score_completions
    sampler.sampled, trainer._generate_and_score_completions = voting, scoring
    return trainer


def lopsided_error(trainer):
    """The first process needs three passes for its rows, and any other has nothing to score."""
    assert trainer.sharing.scoring
    ids = torch.randint(1, 4, (12, 12), generator=torch.Generator().manual_seed(0))
    mask = torch.ones_like(ids)
    mask[:, -4:] = trainer.accelerator.is_main_process
    with torch.no_grad():
        short = trainer.scorer.score(trainer.model, ids, mask, 4)[0]
        with overridden(trainer.scorer, shared=False):
            plain = trainer.scorer.score(trainer.model, ids, mask, 4)[0]
    return float(((short - plain) * mask[:, -4:]).abs().max())


def two_steps(game, overrides):
    seen = {}
    with overridden(assembly, build_trainer=partial(spied, assembly.build_trainer, seen)):
        alft("train", *overrides, *SGD, *GAMES[game], "eval.prompts=0", f"output_dir={game}")
    trainer = seen["trainer"]
    return {
        "traces": [
            [g.wordings[t.wording], t.text, t.length, t.log_ratio]
            for g in trainer.groups
            for t in g.traces
        ],
        "advantages": seen["advantages"],
        "lopsided": gather_object([lopsided_error(trainer)]),
        "votes": gather_object(seen.get("votes", [])),
        "engine": [str(trainer.accelerator.distributed_type.value), trainer.args.mixed_precision],
        "processes": trainer.accelerator.num_processes,
        "keeps_shards": trainer.accelerator.gradient_state.plugin_kwargs.get("sync_each_batch"),
    }


def main(name):
    overrides = SETUPS[name].overrides
    processes.shutdown = lambda: (
        PartialState().wait_for_everyone()
    )  # They have more to do together.
    record = {game: two_steps(game, overrides) for game in GAMES}
    run = ["train", *overrides, *VOTERS, "trainer.refresh_voters=2", "steps=5"]
    alft(*run, "output_dir=unbroken")
    if processes.is_main():
        later = shutil.ignore_patterns("checkpoint-[45]", "final", "summary.json")
        shutil.copytree("unbroken", "resumed", ignore=later)
    processes.shutdown()
    alft(*run, "output_dir=resumed", "resume=true")
    record["check"] = cli.main(["check", *overrides])
    server = [line for line in overrides if line == "trainer.vllm_mode=server"]
    alft("eval", "unbroken", *server, "--out=eval.json", "--save-samples=samples.jsonl")
    if processes.is_main():
        Path("record.json").write_text(json.dumps(record))
    processes.shutdown()
    PartialState().destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1])
