"""The built-in task, which is synthetic: sums of three digits, worked in two steps.

The worked examples add in any order, and a quarter of their steps are wrong. A model that imitates
them is right about half the time, yet its commonest answer is nearly always right. That gap is
what a coherence game can close without labels. They may also have a systematic slip, a dropped
carry, which makes the commonest answer wrong for the largest sums. Sharpening then has a price.
"""

import random
from itertools import product

from alft.data.examples import Example

Terms = tuple[int, ...]

ERROR_RATE = 0.25
HELD_OUT = 128


def problems() -> tuple[list[Terms], list[Terms]]:
    """The training and the held-out sums."""
    everything: list[Terms] = list(product(range(1, 10), repeat=3))
    random.Random(0).shuffle(everything)
    return everything[HELD_OUT:], everything[:HELD_OUT]


def examples() -> tuple[list[Example], list[Example]]:
    train, held_out = ([Example(question(t), str(sum(t))) for t in part] for part in problems())
    return train, held_out


def question(terms: Terms) -> str:
    return "+".join(map(str, terms)) + "?"


def noisy_solution(terms: Terms, chance: random.Random, slip: float = 0.0) -> str:
    """Such as " 5+3=8 8+7=15 #### 15". `slip` is the chance that a second carry is dropped."""
    total, *rest = chance.sample(terms, len(terms))
    text = ""
    for term in rest:
        result = total + term
        if slip and total >= 10 and result >= 19 and chance.random() < slip:
            result -= 10
        elif chance.random() < ERROR_RATE:
            result = chance.choice(
                [n for n in range(max(0, result - 3), result + 4) if n != result]
            )
        text += f" {total}+{term}={result}"
        total = result
    return f"{text} #### {total}"
