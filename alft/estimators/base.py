"""What an estimator is, and the checks that every table passes before it is used."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral
from typing import Protocol

import numpy as np

from alft.errors import InputError
from alft.estimators.certificate import Certificate, certify
from alft.estimators.links import Array, Link, LogLink

MAX_SAMPLES = 256


class HasTable(Protocol):
    """All that a user's own estimator must have."""

    def table(self, samples: int) -> Array: ...


class Estimator(ABC):
    """A table for each number of samples n: entry k estimates h(p) from k hits in n draws."""

    link: Link = LogLink()
    counts_itself = False
    """Whether the table adds one hit for the trace that it rewards, as `kl_log` does."""
    has_table = True
    """False for a baseline, such as `majority`, whose reward is not looked up by a count."""
    needs_labels = False
    weighs_groups = False
    """Whether it differs from `gold` only by a weight for each group."""
    least_group_size = 2

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @abstractmethod
    def table(self, samples: int) -> Array:
        """The samples + 1 entries. Raises a ValueError where there is no such table."""

    def certificate(self, samples: int) -> Certificate:
        return certify(checked_table(self, samples), self.link)

    def require_samples(self, samples: int, least: int = 1) -> None:
        if not isinstance(samples, Integral) or not least <= samples <= MAX_SAMPLES:
            raise InputError(
                f"{self.name} has tables for {least} to {MAX_SAMPLES} samples; got {samples}."
            )


@dataclass(frozen=True)
class _Adopted(Estimator):
    source: HasTable

    @property
    def name(self) -> str:
        return type(self.source).__name__

    def table(self, samples: int) -> Array:
        return self.source.table(samples)


def as_estimator(source: HasTable) -> Estimator:
    """Any object with a `table` method, as an estimator of log p unless it is one already."""
    if isinstance(source, Estimator):
        return source
    if isinstance(source, type) or not callable(getattr(source, "table", None)):
        raise InputError(
            f"An estimator is an object with a method table(samples); got {source!r}. "
            'For a built-in one, use get_estimator("aqp").'
        )
    return _Adopted(source)


def checked_table(estimator: Estimator, samples: int) -> Array:
    table = np.array(estimator.table(samples), dtype=np.float64)
    if table.shape != (samples + 1,):
        raise InputError(
            f"{estimator.name}.table({samples}) must have {samples + 1} entries, one for each "
            f"count from 0 to {samples}; its shape is {table.shape}."
        )
    if not np.isfinite(table).all():
        count = np.flatnonzero(~np.isfinite(table))[0]
        raise InputError(
            f"{estimator.name}.table({samples})[{count}] is {table[count]}; entries must be finite."
        )
    return table
