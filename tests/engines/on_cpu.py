"""All that it takes for the engines to accept a CPU. None of it belongs in alft.

python -m tests.engines.on_cpu MODULE ARGUMENTS…    runs a module with these patches
"""

import os
import runpy
import sys
from importlib import import_module
from pathlib import Path

import torch

KV_CACHE_BYTES = 2**25
"""A scenario builds six engines in each process, and none gives its cache back."""


def pass_for_gpus():
    """Accelerate shards only what it takes for GPUs. Two Gloo processes play that part."""
    from accelerate import DistributedType, state
    from transformers import training_args

    training_args.is_torch_bf16_gpu_available = lambda: True
    state.PartialState._prepare_backend = lambda *_: ("gloo", DistributedType.MULTI_GPU)
    state.PartialState.set_device = lambda self: setattr(self, "device", torch.device("cpu"))
    state.PartialState.wait_for_everyone = lambda _: torch.distributed.barrier()


def no_compiler():
    """DeepSpeed would spend a minute on building a collective that only its inference uses."""
    import_module("deepspeed.comm.torch").build_shm_op = lambda: None


def plain_layers():
    """vLLM's CPU layers repack their weights, after which new ones cannot be loaded."""
    from vllm.model_executor.layers import utils

    def plain(layer, remove_weight):
        layer.cpu_linear = torch.nn.functional.linear

    utils.dispatch_cpu_unquantized_gemm = plain


def forgetful_sleep():
    """The CPU has no sleep mode. This one loses the weights, as a GPU's does, and refuses to
    generate until both the weights and the cache are awake."""
    from vllm import LLM
    from vllm.v1.worker.cpu_worker import CPUWorker

    def sleep(worker, level=1):
        for weight in worker.model_runner.model.parameters():
            weight.data.zero_()

    def generate(llm, *arguments, plain=LLM.generate, **options):
        asleep = llm.llm_engine.model_executor.sleeping_tags
        assert not asleep, f"Still asleep: {asleep}"
        return plain(llm, *arguments, **options)

    CPUWorker.sleep, LLM.generate = sleep, generate


def colocated(dtype):
    from trl.generation import vllm_generation

    plain_layers()
    forgetful_sleep()
    engine, own = vllm_generation.LLM, {"enforce_eager": True, "enable_sleep_mode": False}
    own |= {"dtype": dtype, "kv_cache_memory_bytes": KV_CACHE_BYTES}
    vllm_generation.LLM = lambda **options: engine(**options | own)


def weights_by_file():
    """In place of NCCL. `worker.Worker` is the server's end."""
    from trl.generation.vllm_client import VLLMClient

    def send(client, metadata, named):
        path = Path(os.environ["WEIGHTS_FILE"])
        torch.save({name: weight.detach().clone() for name, weight in named}, path)
        client._post(f"{client.base_url}/update_weights", json={"update_info": {"file": str(path)}})

    VLLMClient.init_communicator = lambda *_, **__: None
    VLLMClient.update_named_params = send


def patch():
    if "true" in (os.getenv("ACCELERATE_USE_FSDP"), os.getenv("ACCELERATE_USE_DEEPSPEED")):
        pass_for_gpus()
    if os.getenv("ACCELERATE_USE_DEEPSPEED"):
        no_compiler()
    if dtype := os.getenv("ENGINE_DTYPE"):
        colocated(dtype)
        weights_by_file()
    else:  # TRL would spend seconds on importing it.
        sys.modules["vllm"] = None


if __name__ == "__main__":
    patch()
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
