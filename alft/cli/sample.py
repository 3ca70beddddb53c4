"""Draw answers from a run's model, and count them beside the untrained model's.

alft sample runs/my-run "What is 7 times 8?"
alft sample runs/my-run --file prompts.csv -n 64 trainer.temperature=0.7

Each prompt is put and read as in training, with the run's template, examples and answer reader.
"""

import argparse
from collections import Counter
from functools import partial
from pathlib import Path

from alft.answers import Group
from alft.cli import terminal
from alft.cli.inputs import add_settings, require_run
from alft.data.chats import last_question
from alft.errors import InputError, harmless
from alft.processes import is_main
from alft.runs.config.compose import changed
from alft.runs.config.overrides import is_setting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a run's folder, or one of its checkpoints")
    add_settings(parser, "PROMPT | KEY=VALUE")
    parser.add_argument("--file", type=Path, help="prompts, in any format that training reads")
    parser.add_argument("-n", "--samples", type=int, default=32, help="answers for each prompt")


def run(options: argparse.Namespace) -> None:
    folder, weights = require_run(options.run)
    overrides = [f"eval.samples={options.samples}", *filter(is_setting, options.overrides)]
    texts = [text for text in options.overrides if not is_setting(text)]
    if bool(texts) == bool(options.file):
        raise InputError("Give a prompt, or --file with a file of prompts.")
    # Only the answers are shown, so no label, target or reward is needed.
    stored = folder.anchored_settings()
    stored["rewards"], stored["answers"]["similarity"] = [], None
    stored["trainer"] |= {"paraphrases": False, "use_vllm": False}
    settings = changed(stored, ["game=coherence", *overrides], options.config_dir)

    from alft.runs.evaluation import evaluate
    from alft.runs.prompts import asked_prompts

    prompts = partial(asked_prompts, options.file or texts, folder)
    after, before = (evaluate(settings, prompts, own, folder)[0] for own in (weights, None))
    for pair in zip(after, before, strict=True) if is_main() else ():
        print(f"\n{harmless(last_question(pair[0].prompt))}\n")
        terminal.print_table(["Answer", "Trained", "Untrained"], _rows(*pair))


def _rows(after: Group, before: Group) -> list[list[object]]:
    spellings = {t.key: t.answer for t in reversed([*after.traces, *before.traces])}
    first, second = (Counter(trace.key for trace in group.traces) for group in (after, before))
    keys = sorted(spellings, key=lambda key: (key is None, -first[key], -second[key], key))
    return [
        [f"{spellings[key]:.80}" if key else "(no answer)", first[key], second[key]] for key in keys
    ]
