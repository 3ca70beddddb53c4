"""Time a step of each GPU recipe, in alft and in stock TRL, on one GPU and with no network.

    python -m benchmarks.gpu [gsm8k] [math] [--micro-batch 8] [--out figures.jsonl]
    python -m benchmarks.gpu --tiny                  the same code on the CPU, at a tiny size

The model has random weights in Qwen2.5 1.5B's shape. Each trainer has a process of its own, where
a short step warms it up before a full one is timed. Each figure is written as it comes, and what
is still running when the time is up is stopped.
"""

import argparse
import json
import logging
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from statistics import mean, median
from typing import Any

from alft.cli import terminal
from benchmarks.harness import agreement_reward, stock_config, train_fully

Report = Callable[[str, Any], None]
STAGES = ("sampling", "rewards", "backward passes", "optimizer")
WARM_UP_TOKENS = 32
OF_BANDWIDTH = "sampling's share of the memory's speed"


@dataclass(frozen=True)
class Lengths:
    """In tokens. With these, about one completion in a hundred meets its recipe's limit."""

    question: int
    median_completion: int
    sigma: float


RECIPES = {"gsm8k": Lengths(80, 250, 0.45), "math": Lengths(100, 500, 0.8)}
TINY = Lengths(8, 32, 0.45)
TINY_SETTINGS = [
    *("prompts_per_step=4", "trainer.max_completion_length=80", "trainer.use_cpu=true"),
    *("trainer.bf16=true", "trainer.activation_checkpointing=true"),  # A GPU's defaults.
]


def build(recipe: str, kind: str, tiny: bool, micro_batch: int | None, folder: Path) -> Any:
    """The trainer of `alft train experiment=RECIPE`, or stock TRL's with the same settings."""
    from trl import GRPOTrainer

    from alft.runs import assembly
    from alft.runs.config.compose import compose
    from alft.runs.preflight import Preflight
    from benchmarks import random_model

    lengths = TINY if tiny else RECIPES[recipe]
    shape = random_model.TINY if tiny else random_model.QWEN
    random_model.write_tokenizer(folder / "model", shape["vocab_size"])
    random_model.write_questions(folder / "q.jsonl", 128, lengths.question, shape["vocab_size"])
    overrides = [
        *(f"experiment={recipe}", f"model.name={folder}/model", f"output_dir={folder}/run"),
        *(f"data.path={folder}/q.jsonl", "data.held_out_hub_id=null", "eval.prompts=0"),
        *("steps=2", "trainer.save_strategy=no", "trainer.disable_tqdm=true"),
        *TINY_SETTINGS * tiny,
        *[f"micro_batch={micro_batch}"] * bool(micro_batch),
    ]
    settings = compose(overrides)
    parts = Preflight(1).check(settings)
    tokenizer, parts.args.model_init_kwargs = parts.tokenizer, None
    prompts = tokenizer.apply_chat_template(list(parts.prompts.train["prompt"]))["input_ids"]
    ending = round(mean(map(len, prompts))), lengths.median_completion, lengths.sigma
    model = random_model.build_model(shape, parts.args.device, *ending)
    if kind == "alft":
        return assembly.build_trainer(settings, parts, model)
    reward, args = agreement_reward(settings.K), stock_config(parts.args)
    return GRPOTrainer(model, reward, args, parts.prompts.train, processing_class=tokenizer)


def least_sampling_seconds(model: Any, prompts: list[int], lengths: list[int]) -> float:
    """To read the bf16 weights once for each position, and each token's cache, at a copy's pace."""
    import torch
    from triton.testing import do_bench

    config, block = model.config, torch.randn(2**28, device=model.device)
    bytes_a_second = 2 * block.nbytes / (do_bench(block.clone) / 1000)
    width = config.hidden_size // config.num_attention_heads * config.num_key_value_heads
    keys = sum(n * (prompt + n / 2) for prompt, n in zip(prompts, lengths, strict=True))
    numbers = max(lengths) * model.num_parameters() + keys * 2 * width * config.num_hidden_layers
    return float(2 * numbers / bytes_a_second)


def time_second_step(trainer: Any, report: Report) -> None:
    import torch
    from transformers import PrinterCallback, TrainerCallback

    from alft.runs.checking import memory
    from alft.trainers.probes import short_traces
    from alft.trainers.sharing.attention import without_cudnn

    device, warm_up = trainer.args.device, ExitStack()
    seconds: Counter[str] = Counter()
    peaks: list[float] = []
    began = started = time.perf_counter()

    def end(stage: str | None) -> None:
        """The next stage begins here. On a CPU, the peak is the process's so far."""
        nonlocal started
        if device.type == "cuda":
            torch.cuda.synchronize()
        if stage and trainer.state.global_step == 1:
            seconds[stage] = time.perf_counter() - started
            peaks.append(memory(device)[0] / 1e9)
            report(f"{stage} (s)", seconds[stage])
            report(f"{stage} (GB)", peaks[-1])
        if device.type == "cuda":
            torch.cuda.reset_peak_memory_stats()
        started = time.perf_counter()

    generate, prepare = trainer._generate, trainer._generate_and_score_completions

    def sampling(prompts: Any) -> Any:
        with without_cudnn():  # Or stock TRL's one step would plan for every length of its cache.
            result = generate(prompts)
        end("sampling")
        if seconds:
            lengths = list(map(len, result[1]))
            report("median length", median(lengths))
            report("longest", max(lengths))
            report("tokens", sum(lengths))
            report("sampled tokens a second", sum(lengths) / seconds["sampling"])
            if device.type == "cuda":
                least = least_sampling_seconds(trainer.model, list(map(len, result[0])), lengths)
                report(OF_BANDWIDTH, least / seconds["sampling"])
                end(None)
        return result

    def rewarding(inputs: Any) -> Any:
        batch = prepare(inputs)
        end("rewards")
        if seconds:
            report("share with an advantage", float((batch["advantages"] != 0).float().mean()))
        return batch

    class Clock(TrainerCallback):
        def on_step_begin(self, *_: Any, **__: Any) -> None:
            if trainer.state.global_step == 1:
                warm_up.close()
                report("warm-up (s)", time.perf_counter() - began)
            end(None)

        def on_pre_optimizer_step(self, *_: Any, **__: Any) -> None:
            end("backward passes")

        def on_optimizer_step(self, *_: Any, **__: Any) -> None:
            end("optimizer")

    trainer._generate, trainer._generate_and_score_completions = sampling, rewarding
    trainer.remove_callback(PrinterCallback)
    trainer.add_callback(Clock())
    warm_up.enter_context(short_traces(trainer, WARM_UP_TOKENS))
    train_fully(trainer)
    if not trainer.state.log_history[1]["grad_norm"] > 0:
        sys.exit("The timed step had no gradient, so it did not do a real step's work.")
    report("peak (GB)", max(peaks))
    report("step (s)", seconds.total())


def measure(recipe: str, kind: str, options: argparse.Namespace, folder: Path, pipe: Any) -> None:
    import torch
    import trl

    terminal.set_up()
    logging.getLogger("alft").setLevel(logging.ERROR)
    if not (options.tiny or torch.cuda.is_available()):
        sys.exit("PyTorch finds no GPU. To run this on the CPU at a tiny size, pass --tiny.")
    name = "CPU" if options.tiny else torch.cuda.get_device_name()
    pipe.send(("on", f"{name}, torch {torch.__version__}, TRL {trl.__version__}"))
    try:
        trainer = build(recipe, kind, options.tiny, options.micro_batch, folder)
        time_second_step(trainer, lambda *figure: pipe.send(figure))
    except torch.OutOfMemoryError:
        pipe.send(("out of memory at (GB)", torch.cuda.max_memory_allocated() / 1e9))


def run(recipe: str, kind: str, options: argparse.Namespace, deadline: float) -> dict[str, Any]:
    figures: dict[str, Any] = {}

    def write(name: str, value: Any) -> None:
        figures[name] = value
        shown = f"{value:,.2f}" if isinstance(value, float) else value
        print(f"{recipe}, {kind}: {name}: {shown}", flush=True)
        if options.out:
            with options.out.open("a") as file:
                print(json.dumps({"recipe": recipe, "trainer": kind, name: value}), file=file)

    context, timed_from = get_context("spawn"), None
    ours, theirs = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as folder:
        arguments = recipe, kind, options, Path(folder), theirs
        process = context.Process(target=measure, args=arguments, daemon=True)
        process.start()
        theirs.close()
        try:
            while ours.poll(max(0, deadline - time.monotonic())):
                write(*ours.recv())
                if timed_from is None and "warm-up (s)" in figures:
                    timed_from = time.monotonic()
            process.kill()
            if "step (s)" not in figures:
                write("stopped after (s)", time.monotonic() - timed_from if timed_from else 0.0)
        except EOFError:
            pass
        process.join()
    return figures


def compare(recipe: str, ours: dict[str, Any], stock: dict[str, Any]) -> None:
    for figures in (ours, stock):
        if "step (s)" in figures:
            figures["tokens a second, in all"] = figures["tokens"] / figures["step (s)"]
    names = [
        *("tokens", "sampled tokens a second", "tokens a second, in all", OF_BANDWIDTH),
        *(f"{stage} (s)" for stage in (*STAGES, "step")),
        "peak (GB)",
    ]
    rows = [[name, ours.get(name), stock.get(name)] for name in names]
    terminal.print_table([recipe, "alft", "Stock TRL"], rows)
    if "step (s)" in ours and "step (s)" in stock:
        print(f"alft's step is {stock['step (s)'] / ours['step (s)']:.2f} times as fast.")
    elif "step (s)" in ours and stock.get("stopped after (s)"):
        least = stock["stopped after (s)"] / ours["step (s)"]
        print(f"alft's step is at least {least:.2f} times as fast. Name one recipe to finish it.")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recipes", nargs="*", default=[*RECIPES], help="gsm8k, math or both")
    parser.add_argument("--tiny", action="store_true", help="on the CPU, at a tiny size")
    parser.add_argument("--micro-batch", type=int, help="in place of the recipe's")
    parser.add_argument("--minutes", type=float, default=7.75, help="stop after this long")
    parser.add_argument("--out", type=Path, help="append each figure to this file, as JSON")
    options = parser.parse_args()
    if not RECIPES.keys() >= set(options.recipes):
        parser.error(f"the recipes are {' and '.join(RECIPES)}")
    deadline = time.monotonic() + 60 * options.minutes
    ours = {}
    for recipe in options.recipes:  # These come first, since stock TRL may use up the time.
        ours[recipe] = run(recipe, "alft", options, deadline)
        if "on" not in ours[recipe]:  # There is no GPU, or no time.
            return 1
    failed = False
    for recipe in options.recipes:
        stock = run(recipe, "stock", options, deadline)
        compare(recipe, ours[recipe], stock)
        endings = {"step (s)", "stopped after (s)", "out of memory at (GB)"}
        failed |= "step (s)" not in ours[recipe] or not endings & stock.keys()
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
