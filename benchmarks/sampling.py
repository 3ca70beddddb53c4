"""Time the sampling of long traces: by alft, by Transformers' `generate`, and by vLLM.

    python -m benchmarks.sampling MODEL GSM8K_FOLDER
    python -m benchmarks.sampling MODEL GSM8K_FOLDER --only alft --profile

Each engine has a process of its own and the same prompts, in float32, all in one batch. They draw
different samples, so they are compared by generated tokens a second. vLLM is left out where it is
not installed; `make test-engines` installs its CPU build in .venv-engines.
"""

import argparse
import os
import time
from collections.abc import Callable
from importlib.util import find_spec
from multiprocessing.util import Finalize
from typing import Any

from alft.cli import terminal
from alft.runs.prompts import from_files
from benchmarks.harness import process_pool, profiled

Tokens = list[list[int]]
Engine = Callable[[Tokens], list[int]]
"""Gives the length of each prompt's trace."""


def load(options: argparse.Namespace) -> Any:
    from transformers import AutoModelForCausalLM

    return AutoModelForCausalLM.from_pretrained(options.model, dtype="float32").eval()


def by_alft(options: argparse.Namespace, tokenizer: Any) -> Engine:
    from alft.trainers.sharing import attention, fast_weights, sampling

    attention.install(model := load(options))

    def is_finished(tokens: list[int]) -> bool:
        return bool(tokens[-1] == tokenizer.eos_token_id)

    def lengths(prompts: Tokens) -> list[int]:
        with fast_weights.folded_adapters(model):
            traces = sampling.sample(model, prompts, options.tokens, 1, is_finished, options.batch)
        return [len(trace.tokens) for trace in traces]

    return lengths


def by_generate(options: argparse.Namespace, tokenizer: Any) -> Engine:
    model = load(options)

    def lengths(prompts: Tokens) -> list[int]:
        inputs = tokenizer.pad({"input_ids": prompts}, return_tensors="pt")
        output = model.generate(**inputs, do_sample=True, top_k=0, max_new_tokens=options.tokens)
        is_text = output[:, inputs.input_ids.size(1) :] != tokenizer.eos_token_id
        return list((is_text.cumprod(dim=1).sum(dim=1) + 1).clamp(max=options.tokens).tolist())

    return lengths


def by_vllm(options: argparse.Namespace, tokenizer: Any) -> Engine:
    os.environ |= {"VLLM_CPU_KVCACHE_SPACE": "4", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}
    from vllm import LLM, SamplingParams

    engine = LLM(options.model, dtype="float32", max_model_len=1024, enforce_eager=options.eager)
    # A pool's process waits for its children when it ends, and runs no `atexit` to stop them.
    Finalize(None, engine.llm_engine.engine_core.shutdown, exitpriority=0)

    def lengths(prompts: Tokens) -> list[int]:
        asked = [{"prompt_token_ids": prompt} for prompt in prompts]
        replies = engine.generate(asked, SamplingParams(max_tokens=options.tokens), use_tqdm=False)
        return [len(reply.outputs[0].token_ids) for reply in replies]

    return lengths


ENGINES = {"generate": by_generate, "alft": by_alft, "vllm": by_vllm}


def measure(name: str, options: argparse.Namespace) -> tuple[float, list[int]]:
    terminal.set_up()
    import transformers

    from alft.data.rendering import Renderer
    from alft.runs import assembly, models
    from alft.runs.config.compose import compose

    assembly.hide_library_progress()
    data = ["data=gsm8k", f"data.path={options.data}", f"data.max_prompts={options.prompts}"]
    settings = compose([f"model.name={options.model}", *data])
    tokenizer = models.load_tokenizer(settings.model)
    questions = list(from_files(settings, tokenizer).train["prompt"])
    prompts = [ids for ids in Renderer(tokenizer).tokens(questions) for _ in range(options.samples)]
    engine = ENGINES[name](options, tokenizer)
    transformers.set_seed(0)
    with profiled(options.profile):
        start = time.perf_counter()
        lengths = engine(prompts)
        return time.perf_counter() - start, lengths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a chat model's folder or Hub id")
    parser.add_argument("data", help="a folder with GSM8K")
    parser.add_argument("--prompts", type=int, default=16)
    parser.add_argument("--samples", type=int, default=8)
    parser.add_argument("--tokens", type=int, default=256, help="the most in a trace")
    parser.add_argument("--batch", type=int, help="the most traces that alft decodes at once")
    parser.add_argument("--only", nargs="+", choices=ENGINES)
    parser.add_argument("--eager", action="store_true", help="do not let vLLM compile the model")
    parser.add_argument("--profile", action="store_true")
    options = parser.parse_args()
    rows, first = [], None
    for name in options.only or [name for name in ENGINES if name != "vllm" or find_spec(name)]:
        with process_pool(1) as pool:
            seconds, lengths = pool.submit(measure, name, options).result()
        speed = sum(lengths) / seconds
        first = first or speed
        rows.append(
            [name, len(lengths), sum(lengths) / len(lengths), seconds, speed, speed / first]
        )
    terminal.print_table(
        ["Engine", "Traces", "Length", "Seconds", "Tokens a second", "Ratio"], rows
    )


if __name__ == "__main__":
    main()
