"""Which correction for vLLM's gap gives the truest gradient?   python -m benchmarks.correction

The policy is a table, so that its exact gradient is known. A trace walks through contexts, and at
eight places its token also changes the answer that it leans to. The engine's logits are off by
fixed amounts, which is the hard case for a per-token correction: its errors never average out.
"""

import torch
from scipy.stats import binom
from torch import Tensor

from alft import group_advantages
from alft.cli import terminal
from alft.estimators import get_estimator
from alft.trainers.vllm.correction import weights

GAP = 0.062
"""The root mean square of a token's gap in log-probability, as measured in bf16."""
ANSWERS, CONTEXTS, TOKENS, DECISIONS = 4, 8, 16, 8
STATES = ANSWERS * CONTEXTS
K, GROUPS, BATCHES = 32, 8, 200
CANDIDATES = {
    "None": None,
    "token_truncate at 3": ("token_truncate", None, 3.0),
    "sequence_mask, uncapped": ("sequence_mask", None, None),
    "sequence_truncate at 3": ("sequence_truncate", None, 3.0),
    "sequence_mask at 3": ("sequence_mask", None, 3.0),
}
ESTIMATOR = get_estimator("aqp")


class Walk:
    """Its tables are [2, states, tokens]: for ordinary places, and for those that decide."""

    def __init__(self, length: int) -> None:
        torch.manual_seed(0)
        self.length, shape = length, (2, STATES, TOKENS)
        self.policy = (1.5 * torch.randn(shape, dtype=torch.float64)).log_softmax(-1)
        leaning = (torch.arange(STATES) // CONTEXTS)[:, None].expand(shape).clone()
        changes = torch.rand(shape[1:]) < 0.3
        leaning[1][changes] = torch.multinomial(
            0.5 ** torch.arange(ANSWERS), int(changes.sum()), True
        )
        self.next = leaning * CONTEXTS + torch.randint(CONTEXTS, shape)
        noise = torch.randn(shape, dtype=torch.float64)
        noise -= (self.policy.exp() * noise).sum(-1, keepdim=True)
        noise *= GAP / (self.policy.exp() * noise**2).sum(-1).mean().sqrt()
        self.engine = (self.policy + noise).log_softmax(-1)

    def exact_gradient(self) -> Tensor:
        logits = self.policy.clone().requires_grad_()
        moves = logits.new_zeros(2, STATES, STATES).scatter_add(2, self.next, logits.softmax(-1))
        stretch = moves[0].matrix_power(self.length // DECISIONS - 1) @ moves[1]
        answers = stretch.matrix_power(DECISIONS)[0].view(ANSWERS, CONTEXTS).sum(1)
        chances = binom.pmf(range(K), K - 1, answers.detach().numpy()[:, None])
        link = torch.from_numpy(chances @ ESTIMATOR.table(K - 1))
        return torch.autograd.grad(link @ answers, logits)[0].flatten()

    def sample(self, log_probs: Tensor) -> tuple[Tensor, Tensor]:
        """How often each trace drew each token in each state, and the traces' advantages."""
        traces = torch.arange(BATCHES * GROUPS * K)
        counts, state = torch.zeros(len(traces), 2, STATES, TOKENS), torch.zeros_like(traces)
        edges = log_probs.exp().cumsum(-1)[..., :-1].float()
        for place in range(1, self.length + 1):
            kind = int(place % (self.length // DECISIONS) == 0)
            token = torch.searchsorted(edges[kind][state], torch.rand(len(traces), 1))[:, 0]
            counts[traces, kind, state, token] += 1
            state = self.next[kind, state, token]
        return counts, group_advantages((state // CONTEXTS).view(-1, K), ESTIMATOR).flatten()

    def gradients(self, counts: Tensor, advantages: Tensor, correction: tuple | None) -> tuple:
        """Each batch's gradient, and the mean effective sample size of its traces."""
        gaps, each = (self.policy - self.engine).float(), torch.ones(len(counts), 1)
        if correction and correction[0].startswith("token"):
            counts = (
                counts
                * weights(gaps.flatten(0, 1), torch.tensor(True), *correction).view_as(gaps).float()
            )
        elif correction:
            each = weights(counts.flatten(1) @ gaps.view(-1, 1), torch.tensor(True), *correction)
        paid = (each[:, 0] * advantages).float().view(BATCHES, 1, -1)
        sums = (paid @ counts.view(BATCHES, GROUPS * K, -1)).view(BATCHES, *gaps.shape)
        scores = sums - sums.sum(-1, keepdim=True) * self.policy.exp()
        each = each.view(BATCHES, -1)
        size = (each.mean(1) ** 2 / each.square().mean(1)).nan_to_num(0).mean()
        return scores.flatten(1) / (GROUPS * K), float(size)


def errors(found: Tensor, exact: Tensor) -> tuple[float, float, float]:
    """Its scale; its mean squared error; and that at the right scale, which is all Adam heeds."""
    scale = float(found.mean(0) @ exact / exact.square().sum())
    raw, scaled = (float((g - exact).square().sum(1).mean()) for g in (found, found / scale))
    return scale, raw, scaled


def main() -> None:
    rows = []
    for length in (256, 1024, 3072):
        walk = Walk(length)
        exact = walk.exact_gradient()
        scale, ideal, _ = errors(walk.gradients(*walk.sample(walk.policy), None)[0], exact)
        rows.append([length, "No gap", "100%", f"{scale:.2f}", "1", ""])
        sampled = walk.sample(walk.engine)
        for name, correction in CANDIDATES.items():
            found, size = walk.gradients(*sampled, correction)
            scale, raw, scaled = errors(found, exact)
            rows.append(["", name, f"{size:.0%}", f"{scale:.2f}", raw / ideal, scaled / ideal])
    terminal.print_table(["Tokens", "Correction", "Sample size", "Scale", "MSE", "Rescaled"], rows)


if __name__ == "__main__":
    main()
