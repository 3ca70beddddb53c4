"""Replay a decoding pass as a CUDA graph, since the host takes longer to launch its kernels than
the GPU takes to run them.

A graph holds the addresses of the weights that it was recorded with. So graphs last for one
sampling, and none can outlive an update.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

EAGER_PASSES = 4
"""These come first. They load the kernels, and an answer of a few tokens then records nothing."""


class Graphs:
    """A graph for each batch size of one pass, whose inputs must stay at the same addresses."""

    def __init__(self, device: torch.device) -> None:
        self.is_possible = device.type == "cuda"
        self.passes = 0
        self.recorded: dict[int, tuple[torch.cuda.CUDAGraph, Tensor]] = {}

    def run(self, forward: Callable[[int], Tensor], size: int) -> Tensor:
        """`forward(size)`. The next call overwrites the result."""
        self.passes += 1
        if not self.is_possible or self.passes < EAGER_PASSES:
            return forward(size)
        if self.passes == EAGER_PASSES:
            return self._watched(forward, size)
        if size not in self.recorded:
            pool = next((graph.pool() for graph, _ in self.recorded.values()), None)
            graph = torch.cuda.CUDAGraph()
            # NCCL's watchdog calls CUDA from another thread.
            with torch.cuda.graph(graph, pool, capture_error_mode="thread_local"):
                self.recorded[size] = graph, forward(size)
        graph, result = self.recorded[size]
        graph.replay()
        return result

    def _watched(self, forward: Callable[[int], Tensor], size: int) -> Tensor:
        """A pass cannot be recorded if the host reads from the GPU, as a user's hook may."""
        mode = torch.cuda.get_sync_debug_mode()
        with warnings.catch_warnings(record=True, action="always") as caught:
            torch.cuda.set_sync_debug_mode("warn")
            try:
                result = forward(size)
            finally:
                torch.cuda.set_sync_debug_mode(mode)
        self.is_possible = not any("called a synchronizing" in str(w.message) for w in caught)
        return result
