"""TRL's vLLM engine, sized for evaluation too, and safe on a server."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

from trl.generation.vllm_generation import VLLMGeneration

from alft.errors import InputError, reason
from alft.processes import on_main
from alft.trainers.config import GameGRPOConfig
from alft.trainers.overriding import overridden
from alft.trainers.vllm import server
from alft.trainers.weights import reshard

_MOST_STOP_STRINGS = 4
"""A server refuses more. The sampler cuts each trace at the others afterwards."""


def engine_factory(args: GameGRPOConfig) -> Callable[..., "Engine"]:
    """Stands in for TRL's `VLLMGeneration`. A server is reserved now, before any weights load."""
    context = on_main(lambda: server.claim(args)) if args.vllm_mode == "server" else None
    return partial(Engine, args, context)


class Engine(VLLMGeneration):
    """`context` is the most tokens of a prompt and its trace, beyond which vLLM cuts it short."""

    def __init__(self, args: GameGRPOConfig, context: int | None, **options: Any) -> None:
        in_training = args.per_device_train_batch_size * args.steps_per_generation
        traces = args.max_sampling_batch or max(in_training, args.per_device_eval_batch_size or 0)
        try:
            super().__init__(**options | {"max_num_seqs": traces * args.vllm_tensor_parallel_size})
        except (OSError, ValueError) as error:
            raise InputError(f"vLLM cannot start: {reason(error)}") from error
        self.context = context or self.llm.llm_engine.model_config.max_model_len
        self.lease = None
        if stops := list(args.stop_strings or []):
            self.generation_kwargs["stop"] = stops[: _MOST_STOP_STRINGS if context else None]
        if self.mode == "server" and self.accelerator.is_main_process:
            self.lease, client = server.lease_of(server.address(args)), self.vllm_client
            client.session.get_adapter(client.base_url).init_poolmanager(1, server.MOST_REQUESTS)
            client.generate = partial(server.seeded, client.generate)

    def sync_weights(self) -> None:
        if self.lease:
            self.lease.require_held()
        reshard(self.model)
        super().sync_weights()

    def generate(
        self, prompts: list[list[int]], images: Any, num_generations: int, **options: Any
    ) -> Any:
        # For a server, TRL would take one prompt to stand for its group, and lose the wordings.
        traces = super().generate(prompts, images, 1, **options)
        if self.lease:
            self.lease.require_held()
        return traces

    def greedily(self) -> AbstractContextManager[None]:
        if self.return_sampling_mask:  # Such an engine refuses a temperature of 0.
            return overridden(self, top_k=1)
        return overridden(self, temperature=0.0)

    @property
    def sleeps(self) -> bool:
        """Whether it gives up its weights and its cache between rollouts."""
        return bool(self.mode == "colocate" and self.enable_sleep_mode)

    @contextmanager
    def awake(self) -> Iterator[None]:
        """Keep an engine that `sleeps` awake for all batches of this block. It has no weights yet.

        TRL wakes only what its two flags say is asleep, so they must follow.
        """
        self.llm.wake_up()
        self._llm_weights_sleeping = self._llm_kv_cache_sleeping = False
        with overridden(self, enable_sleep_mode=False):
            yield
        self.llm.sleep(level=2)
        self._llm_weights_sleeping = self._llm_kv_cache_sleeping = True
