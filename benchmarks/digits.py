"""Train pretrained distilgpt2 to pick digits more evenly, and compare it with the equilibrium.

    python -m benchmarks.digits

A trace is one token, so the answer distribution can be read off the logits.
"""

import tempfile

import numpy as np
import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import PrinterCallback, set_seed

from alft import GameGRPOConfig, GameGRPOTrainer
from alft.answers import AnswerReader
from alft.cli import terminal
from alft.games import FiniteGame, total_variation
from benchmarks.harness import train_fully

PROMPT = "Pick a random digit from 0 to 9.\nAnn picked 1\nBob picked 1\nEve picked"
ANSWERS = [*"0123456789", "other"]


def digit(text: str) -> str:
    return text.strip() if text.strip() in ANSWERS else "other"


def answer_distribution(trainer: GameGRPOTrainer) -> np.ndarray:
    tokenizer = trainer.processing_class
    with torch.no_grad():
        logits = trainer.model(
            **tokenizer(PROMPT, return_tensors="pt").to(trainer.args.device)
        ).logits
    answers = [ANSWERS.index(digit(tokenizer.decode([token]))) for token in range(logits.size(-1))]
    return np.bincount(answers, logits[0, -1].cpu().double().softmax(dim=0).numpy())


def main() -> None:
    set_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        trainer = GameGRPOTrainer(
            "distilbert/distilgpt2",
            args=GameGRPOConfig(
                folder,
                game="diversity",
                beta=1.0,
                per_device_train_batch_size=64,
                max_completion_length=1,
                max_steps=160,
                learning_rate=4e-4,
                save_strategy="no",
                disable_tqdm=True,
            ),
            train_dataset=Dataset.from_dict({"prompt": [PROMPT] * 4}),
            extract_answer=AnswerReader("exact", function=digit),
            peft_config=LoraConfig(
                task_type="CAUSAL_LM", target_modules="all-linear", fan_in_fan_out=True
            ),
        )
        trainer.remove_callback(PrinterCallback)
        before = answer_distribution(trainer)
        train_fully(trainer)
        after = answer_distribution(trainer)
    optimum = FiniteGame(before, game="diversity").equilibrium()
    terminal.print_table(
        ["Answer", "Before", "After", "Equilibrium"],
        zip(ANSWERS, before, after, optimum, strict=True),
    )
    distances = (f"{total_variation(found, optimum):.3f}" for found in (before, after))
    print("Total variation from the equilibrium:", " → ".join(distances))


if __name__ == "__main__":
    main()
