"""What taking the gradient from M of K traces costs in noise.   python -m benchmarks.thinning

On the demo's model, whose true gradient is known well enough: the mean over 4,000 groups, drawn
from 1,024 real traces of each prompt. Errors are of one group's gradient, against all K's.
"""

import torch
from torch import Tensor

from alft import group_advantages
from alft.answers import group_answers
from alft.cli import terminal
from alft.estimators import get_estimator
from alft.trainers import thinning
from alft.trainers.sharing.repeats import distinct
from benchmarks.harness import trainer_for

PROMPTS, POOL, GROUPS = 8, 1024, 4000
SIZES = ((16, 8), (16, 4), (64, 32), (64, 16))


def pools() -> list[tuple[Tensor, Tensor, Tensor]]:
    """For each prompt: its traces' places among the distinct ones, their answers, and the inner
    products of their gradients.
    """
    found = []
    with trainer_for("game.kl_weight=0.1", "model.slip=0") as trainer:
        model, tokenizer = trainer.model, trainer.processing_class
        for prompt in trainer.train_dataset["prompt"][:PROMPTS]:
            ids = tokenizer(prompt)["input_ids"]
            samples = trainer.sampler.with_sharing([ids] * POOL)
            traces, places = distinct(tuple(sample.tokens) for sample in samples)
            rows = []
            for trace in traces:
                tokens = torch.tensor([[*ids, *trace]])
                labels = tokens.masked_fill(torch.arange(tokens.size(1)) < len(ids), -100)
                log_prob = -len(trace) * model(tokens, labels=labels).loss
                parts = torch.autograd.grad(log_prob, list(model.parameters()))
                rows.append(torch.cat([part.flatten() for part in parts]))
            gradients = torch.stack(rows)
            answers = group_answers(tokenizer.decode(t, skip_special_tokens=True) for t in traces)
            found.append((torch.tensor(places), torch.tensor(answers), gradients @ gradients.T))
    return found


def errors(pool: tuple[Tensor, Tensor, Tensor], size: int, kept: int) -> Tensor:
    places, answers, products = pool
    drawn = places[torch.randint(POOL, (GROUPS, size))]
    advantages = group_advantages(answers[drawn], get_estimator("aqp"))
    uniform = advantages * (torch.arange(size) < kept) * size / kept
    all_k, *thinned = (
        torch.zeros(GROUPS, len(products)).scatter_add(1, drawn, weights.float())
        for weights in (advantages, uniform, thinning.thin(advantages, kept, seed=0))
    )
    gaps = torch.stack([all_k, *thinned]) - all_k.mean(0)
    return (gaps @ products * gaps).sum(2).mean(1)


def main() -> None:
    terminal.set_up()
    found, rows = pools(), []
    for size, kept in SIZES:
        whole, *parts = sum(errors(pool, size, kept) for pool in found)
        rows.append([size, kept, *(f"{part / whole:.2f}" for part in parts)])
    terminal.print_table(["K", "M", "Uniform", "By advantage"], rows)


if __name__ == "__main__":
    main()
