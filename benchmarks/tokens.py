"""Count the tokens that go through the layers in one step, with the short cuts and without.

    python -m benchmarks.tokens

A step samples, scores the reference and updates. Counts depend on no device, so the models are the
tests' tiny random ones, whose traces hardly ever agree.
"""

import string
import tempfile

from alft.cli import terminal
from alft.trainers.sharing.families import ATTENTION_ONLY, HYBRIDS
from benchmarks.harness import train_fully
from tests import tiny


def tokens(name: str, shared: bool, letters: str, prompt: int, new: int, size: int) -> int:
    network = tiny.family(name, letters, max_position_embeddings=512)
    with tempfile.TemporaryDirectory() as folder:
        trainer = tiny.trainer(
            folder,
            network,
            [(letters * prompt)[:prompt]],
            letters=letters,
            share_prompts=shared,
            beta=0.1,
            num_generations=size,
            per_device_train_batch_size=size,
            max_completion_length=new,
            max_steps=1,
        )
        seen = []
        for model in trainer.networks:
            model.get_input_embeddings().register_forward_hook(
                lambda _, ids, __: seen.append(ids[0].numel())
            )
        trainer.eos_token_ids = trainer.generation_config.eos_token_id = [-1]  # None ends early.
        train_fully(trainer)
    return sum(seen)


def row(label: str, name: str, *shape: object) -> list[object]:
    plain, shared = (tokens(name, shares, *shape) for shares in (False, True))
    return [label, plain, shared, f"{plain / shared:.1f}"]


def main() -> None:
    terminal.set_up()
    names = (*ATTENTION_ONLY, *HYBRIDS)
    rows = [row(name, name, string.ascii_letters, 380, 16, 16) for name in names]
    rows.append(row("64 traces of three tokens, from two words", "llama", "a", 1, 3, 64))
    terminal.print_table(["380 + 16 tokens, K=16", "Plain", "Shared", "Times fewer"], rows)


if __name__ == "__main__":
    main()
