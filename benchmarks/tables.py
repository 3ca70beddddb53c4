"""Time the default table from a cold cache, beside the monotone table that it is held against.

python -m benchmarks.tables
"""

import os
import tempfile
import time

import alft.estimators.programs  # noqa: F401 - so that importing CVXPY is not charged to one K.
from alft.cli import terminal
from alft.estimators import get_estimator


def main() -> None:
    rows = []
    for size in (4, 16, 64, 128, 256):
        with tempfile.TemporaryDirectory() as os.environ["ALFT_CACHE"]:
            start = time.perf_counter()
            get_estimator().table(size - 1)
            seconds = time.perf_counter() - start
            ours, monotone, plain = (
                get_estimator(n).certificate(size - 1) for n in ("aqp", "monotone", "kl_log")
            )
        rows.append([size, seconds, plain.bias / ours.bias, ours.noise / monotone.noise])
    terminal.print_table(
        ["K", "Cold solve (s)", "kl_log's bias / aqp's", "aqp's noise / monotone's"], rows
    )


if __name__ == "__main__":
    main()
