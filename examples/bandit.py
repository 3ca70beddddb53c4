"""A maximum-entropy bandit whose policy can be sampled, but gives no probabilities.

The optimum of E[payoff] + H(π) is softmax(payoff). The entropy bonus −log π(arm) has to be
estimated from how often the arm came up in the other pulls.
"""

import numpy as np
from scipy.special import softmax

from alft.estimators import get_estimator

PAYOFFS = np.array([2.0, 1.5, 1.0, 0.5, 0.0, 0.0, -0.5, -0.5])


def train(estimator: str, pulls: int = 16, steps: int = 20_000) -> np.ndarray:
    log_share = get_estimator(estimator).table(pulls - 1)
    random, logits = np.random.default_rng(0), np.zeros(len(PAYOFFS))
    for step in range(steps):
        arms = (logits + random.gumbel(size=(pulls, len(logits)))).argmax(axis=1)
        counts = np.bincount(arms, minlength=len(logits))
        rewards = PAYOFFS[arms] - log_share[counts[arms] - 1]
        # REINFORCE, with the pulls' own shares standing in for π in ∇log π.
        gains = np.bincount(arms, rewards - rewards.mean(), len(logits)) / pulls
        logits += gains * 50 / (step + 100)
    return softmax(logits)  # Only to see how it did.


if __name__ == "__main__":
    for name in ("kl_log", "aqp"):
        distance = np.abs(train(name) - softmax(PAYOFFS)).sum() / 2
        print(f"{name}: {distance:.3f} in total variation from the optimum")
