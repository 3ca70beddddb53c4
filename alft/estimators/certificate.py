"""What a table guarantees, measured on its entries as they are stored."""

from dataclasses import dataclass

import numpy as np

from alft.estimators import curves
from alft.estimators.links import Array, Link, LogLink
from alft.estimators.remez import least_bias

TOO_NOISY = 50.0
"""Noise at which training stops learning. Usable tables are below 1; minimax passes it at K=12."""


@dataclass(frozen=True)
class Certificate:
    """Each maximum is over all p in [0, 1], not over a grid."""

    samples: int
    bias: float
    """max |p·E[t] − p·h(p)|."""
    bias_ratio: float | None
    """The bias as a multiple of ε*, the least possible. Only the log link has one."""
    second_moment: float
    """max E[t²]."""
    noise: float
    """max p·Var[t]."""
    largest_entry: float
    """max |t|."""


def certify(table: Array, link: Link) -> Certificate:
    samples = len(table) - 1
    bias = curves.bias(table, link)
    return Certificate(
        samples=samples,
        bias=bias,
        bias_ratio=bias / least_bias(samples) if isinstance(link, LogLink) else None,
        second_moment=curves.second_moment(table),
        noise=curves.noise(table),
        largest_entry=float(np.abs(table).max()),
    )
