"""A grid of runs: its plan, and the processes that carry it out."""
