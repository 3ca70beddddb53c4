"""Time training steps of GameGRPOTrainer and of stock GRPOTrainer, each in a process of its own.

    python -m benchmarks.step MODEL GSM8K_FOLDER few_shot zero_shot dice
    python -m benchmarks.step MODEL GSM8K_FOLDER few_shot --only alft --profile

Both get the same model, prompts, batch, LoRA, precision and KL weight. Samples differ, so the
number of generated tokens is printed too. "thinned" is alft with the gradient from K/4 traces. The
dice are `experiment=dice`, with its own model, at K=64; there alft is also timed at K=16 and 256.
"""

import argparse
import resource
import tempfile
import time
from collections import Counter
from typing import Any

from alft.cli import terminal
from benchmarks.harness import agreement_reward, process_pool, profiled, stock_config, train_fully

SHAPES = {"few_shot": {"shots": 4, "new_tokens": 64}, "zero_shot": {"shots": 0, "new_tokens": 256}}
K = 16
DICE_STEPS = 3


def build_dice(kind: str, folder: str) -> Any:
    from trl import GRPOTrainer

    from alft.runs import assembly, models
    from alft.runs.config.compose import compose
    from alft.runs.preflight import Preflight

    size = kind.partition("K=")[2] or 64
    quiet = ["trainer.save_strategy=no", "trainer.disable_tqdm=true", "eval.prompts=0"]
    settings = compose(
        ["experiment=dice", f"K={size}", f"steps={DICE_STEPS}", f"output_dir={folder}", *quiet]
    )
    parts = Preflight(1).check(settings)
    if kind != "stock":
        return assembly.build_trainer(settings, parts)

    def rarity(completions: list[str], **_: Any) -> list[float]:
        return [-completions.count(text) / len(completions) for text in completions]

    return GRPOTrainer(
        settings.model.name,
        rarity,
        stock_config(parts.args),
        train_dataset=parts.prompts.train,
        processing_class=parts.tokenizer,
        peft_config=models.lora(settings.model),
    )


def build(kind: str, shape: str, options: argparse.Namespace, folder: str) -> Any:
    import transformers
    from trl import GRPOConfig, GRPOTrainer

    from alft import GameGRPOConfig, GameGRPOTrainer
    from alft.runs import models
    from alft.runs.config.compose import compose
    from alft.runs.prompts import from_files

    transformers.logging.disable_progress_bar()
    transformers.set_seed(0)
    data = ["data=gsm8k", f"data.path={options.data}", f"data.shots={SHAPES[shape]['shots']}"]
    settings = compose([f"model.name={options.model}", *data, f"data.max_prompts={options.steps}"])
    tokenizer = models.load_tokenizer(settings.model)
    arguments = {
        "num_generations": K,
        "per_device_train_batch_size": options.micro_batch,
        "gradient_accumulation_steps": K // options.micro_batch,
        "max_completion_length": SHAPES[shape]["new_tokens"],
        "max_steps": options.steps,
        "beta": 0.1,
        "loss_type": "dr_grpo",
        "use_cpu": True,
        "bf16": options.bf16,
        "activation_checkpointing": False,
        "model_init_kwargs": {"dtype": "float32"},
        "shuffle_dataset": False,
        "logging_steps": 1,
        "save_strategy": "no",
        "disable_tqdm": True,
    }
    parts = {
        "train_dataset": from_files(settings, tokenizer).train,
        "processing_class": tokenizer,
        "peft_config": models.lora(settings.model),
    }
    if kind == "stock":
        return GRPOTrainer(
            options.model, agreement_reward(K), GRPOConfig(folder, **arguments), **parts
        )
    args = GameGRPOConfig(
        folder, gradient_samples=K // 4 if kind == "thinned" else None, **arguments
    )
    return GameGRPOTrainer(options.model, args=args, **parts)


def measure(kind: str, shape: str, options: argparse.Namespace) -> dict[str, float]:
    terminal.set_up()
    from transformers import PrinterCallback

    seconds: Counter[str] = Counter()

    def clock(holder: Any, method: str, part: str) -> None:
        inner = getattr(holder, method)

        def timed(*arguments: Any, **keywords: Any) -> Any:
            start, before = time.perf_counter(), seconds[part]
            result = inner(*arguments, **keywords)
            seconds[part] = before + time.perf_counter() - start  # Nested calls count once.
            return result

        setattr(holder, method, timed)

    with tempfile.TemporaryDirectory() as folder:
        trainer = (
            build_dice(kind, folder) if shape == "dice" else build(kind, shape, options, folder)
        )
        trainer.remove_callback(PrinterCallback)
        clock(trainer, "train", "step")
        clock(trainer, "_generate", "sampling")
        clock(trainer, "_generate_and_score_completions", "before loss")
        if kind == "alft":
            clock(trainer._replies, "traces", "answers")
            clock(trainer.referee, "group", "answers")
            clock(trainer.referee, "_rewards_and_advantages", "advantages")
        with profiled(options.profile):
            train_fully(trainer)
    rows = [row for row in trainer.state.log_history if "loss" in row]
    generated = sum(row["completions/mean_length"] for row in rows) / len(rows)
    return {part: total / len(rows) for part, total in seconds.items()} | {
        "generated": generated,
        "prompt": rows[-1]["num_tokens"] / trainer.args.generation_batch_size / len(rows)
        - generated,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a chat model's folder or Hub id")
    parser.add_argument("data", help="a folder with GSM8K")
    parser.add_argument("shapes", nargs="+", choices=[*SHAPES, "dice"])
    parser.add_argument("--steps", type=int, default=1)
    parser.add_argument("--micro-batch", type=int, default=4, choices=(1, 2, 4, 8, 16))
    parser.add_argument("--only", choices=("alft", "stock", "thinned"))
    parser.add_argument("--bf16", action="store_true", help="mixed precision, on GSM8K")
    parser.add_argument("--profile", action="store_true")
    options = parser.parse_args()
    for shape in options.shapes:
        found = {}
        others = ["alft, K=16", "alft, K=256"] if shape == "dice" else ["thinned"]
        for kind in [options.only] if options.only else ["stock", "alft", *others]:
            with process_pool(1) as pool:
                found[kind] = pool.submit(measure, kind, shape, options).result()
        terminal.print_table(
            [
                shape,
                "Prompt",
                "Generated",
                "Step (s)",
                "Sampling",
                "Reference",
                "Update",
                "Peak GiB",
            ],
            (
                [
                    kind,
                    m["prompt"],
                    m["generated"],
                    m["step"],
                    m["sampling"],
                    m["before loss"] - m["sampling"],
                    m["step"] - m["before loss"],
                    m["memory"],
                ]
                for kind, m in found.items()
            ),
        )
        ours, stock = found.get("alft"), found.get("stock")
        for kind in ("alft", "thinned"):
            if stock and (own := found.get(kind)):
                speed, memory = stock["step"] / own["step"], own["memory"] / stock["memory"]
                print(f"{kind}: {speed:.2f} times the speed, in {memory:.2f} of the memory")
        if ours:
            game, both = ours["advantages"], ours["advantages"] + ours["answers"]
            print(f"Counting, lookup and advantages: {game / ours['step']:.4%} of a step")
            print(f"With answer extraction: {both / ours['step']:.4%}\n", flush=True)


if __name__ == "__main__":
    main()
