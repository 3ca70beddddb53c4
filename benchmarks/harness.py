"""Many short runs on pretrained models, a core to each, with every result kept as it comes."""

import json
import os
import random
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context, parent_process
from pathlib import Path
from statistics import mean, stdev
from threading import Thread
from typing import Any

from alft import storage
from alft.cli import terminal

Result = dict[str, Any]
SEEDS = (0, 1, 2)
TUNING_SEED = 100
"""Settings are chosen on a seed that is never reported."""


def run_all(
    measure: Callable[..., Result], jobs: Sequence[tuple[Any, ...]], folder: Path
) -> dict[tuple[Any, ...], Result]:
    """`measure(*job)` for each job that `folder` has no result of yet.

    One runs on each core, unless the variable BENCHMARK_JOBS gives their number.
    """
    paths = {job: folder / f"{'_'.join(map(str, job)).replace(' ', '-')}.json" for job in jobs}
    os.environ["OMP_NUM_THREADS"] = "1"
    workers = int(os.getenv("BENCHMARK_JOBS", 0)) or None
    with process_pool(workers, terminal.set_up) as pool:
        waiting = {job: path for job, path in paths.items() if not path.exists()}
        list(pool.map(partial(_keep, measure), waiting, waiting.values()))
    return {job: json.loads(path.read_bytes()) for job, path in paths.items()}


def process_pool(size: int | None, set_up: Callable[[], None] | None = None) -> ProcessPoolExecutor:
    """Fresh processes that end with this one. A plain pool's outlive a benchmark that is killed."""
    return ProcessPoolExecutor(size, get_context("spawn"), _start_worker, (set_up,))


def _start_worker(set_up: Callable[[], None] | None) -> None:
    def end_with_the_parent() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    if set_up:
        set_up()
    Thread(target=end_with_the_parent, daemon=True).start()


def _keep(measure: Callable[..., Result], job: tuple[Any, ...], path: Path) -> None:
    start = time.perf_counter()
    result = measure(*job)
    storage.write_text(path, json.dumps(result | {"seconds": time.perf_counter() - start}))
    print(f"Done: {path}", flush=True)


@contextmanager
def trainer_for(*overrides: str, config_dir: Path | None = None) -> Iterator[Any]:
    """The trainer of `alft train` with these settings, which saves and evaluates nothing."""
    from alft.runs import assembly, precision
    from alft.runs.config.compose import compose
    from alft.runs.preflight import Preflight

    assembly.hide_library_progress()
    quiet = ["trainer.save_strategy=no", "trainer.eval_strategy=no", "trainer.disable_tqdm=true"]
    quiet += ["trainer.on_collapse=warn"]  # A result is of the last step, whatever happens.
    with tempfile.TemporaryDirectory() as folder:
        settings = compose([*quiet, *overrides, f"output_dir={folder}"], config_dir)
        settings = precision.for_the_cpu(settings)
        yield assembly.build_trainer(settings, Preflight(1).check(settings))


def stock_config(args: Any) -> Any:
    """A `GRPOConfig` for the same work as a `GameGRPOConfig`'s."""
    from trl import GRPOConfig

    same = (
        *("num_generations", "per_device_train_batch_size", "gradient_accumulation_steps", "beta"),
        *("max_completion_length", "max_steps", "loss_type", "use_cpu", "bf16", "logging_steps"),
        *("model_init_kwargs", "save_strategy", "disable_tqdm", "activation_checkpointing"),
        *("learning_rate", "temperature", "seed"),
    )
    return GRPOConfig(args.output_dir, **{name: getattr(args, name) for name in same})


def agreement_reward(group_size: int) -> Callable[..., list[float]]:
    """The reward that a user would give stock TRL: the share of its group with the same answer."""
    from alft.answers import group_answers

    def agreement(completions: list[Any], **_: Any) -> list[float]:
        texts, rewards = [turns[-1]["content"] for turns in completions], []
        for start in range(0, len(texts), group_size):
            ids = group_answers(texts[start : start + group_size])
            rewards += [(id >= 0) * ids.count(id) / len(ids) for id in ids]
        return rewards

    return agreement


def train_fully(trainer: Any) -> None:
    """`trainer.train()` also returns after a signal, and such a run must not give a result."""
    trainer.train()
    if getattr(trainer, "stop_signal", 0):
        raise SystemExit(f"Stopped at step {trainer.state.global_step}. This run gives no result.")


def imitate(
    trainer: Any,
    spelling: str,
    target_of: Callable[[Any], dict[str, float]] = lambda group: group.target.as_written(),
) -> None:
    """The supervised rival: cross-entropy on samples of each prompt's target, as `spelling` has
    them. It has the trainer's model, adapter, optimiser, steps and number of samples.
    """
    import torch

    args, tokenizer, model = trainer.args, trainer.processing_class, trainer.model
    chance, rows = random.Random(args.seed), trainer.train_dataset.to_list()
    optimiser, schedule = trainer.create_optimizer(), trainer.create_scheduler(args.max_steps)
    for _ in range(args.max_steps):
        counts: Counter[tuple[str, str]] = Counter()
        for row in chance.sample(rows, args.generation_batch_size // args.num_generations):
            target = target_of(trainer.referee.group(row, []))
            answers = chance.choices(list(target), list(target.values()), k=args.num_generations)
            prompt = trainer._replies.renderer.text(row["prompt"])
            counts.update((prompt, spelling.format(answer)) for answer in answers)
        prompts, answers = (
            tokenizer(list(texts), padding=True, padding_side=side, return_tensors="pt")
            for texts, side in zip(zip(*counts, strict=True), ("left", "right"), strict=True)
        )
        ids, mask = (
            torch.cat([prompts[name], answers[name]], 1) for name in ("input_ids", "attention_mask")
        )
        width = answers["input_ids"].size(1)
        log_probs = trainer._get_per_token_logps_and_entropies(model, ids, mask, width)[0]
        (
            -log_probs.sum(dim=1) @ torch.tensor([*counts.values()]).float() / counts.total()
        ).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), args.max_grad_norm)
        optimiser.step()
        schedule.step()
        optimiser.zero_grad()


@contextmanager
def profiled(enabled: bool, rows: int = 14) -> Iterator[None]:
    """Print each PyTorch operation's share of the block's time. What none accounts for is Python.

    PyTorch's own profiler would keep a record of each of millions of calls.
    """
    if not enabled:
        yield
        return
    from torch.utils._python_dispatch import TorchDispatchMode

    seconds: Counter[str] = Counter()

    class Clock(TorchDispatchMode):
        def __torch_dispatch__(self, call: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            start = time.perf_counter()
            result = call(*args, **kwargs or {})
            seconds[call.__name__.partition(".")[0]] += time.perf_counter() - start
            return result

    start = time.perf_counter()
    with Clock():
        yield
    total = time.perf_counter() - start
    seconds["Python, and this clock"] = total - seconds.total()
    shares = ([name, own, f"{own / total:.1%}"] for name, own in seconds.most_common(rows))
    terminal.print_table(["Operation", "Seconds", "Share"], shares)


def spread(values: Sequence[float]) -> str:
    return f"{mean(values):.3f}" + (f" ± {stdev(values):.3f}" if len(values) > 1 else "")


def print_spreads(runs: dict[str, list[Result]], columns: Sequence[str]) -> None:
    """A row for each method, with each column's mean and deviation over the method's runs."""
    terminal.print_table(
        ["Method", *columns],
        ([m, *(spread([run[c] for run in own]) for c in columns)] for m, own in runs.items()),
    )
