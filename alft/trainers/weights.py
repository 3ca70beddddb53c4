"""A model's weights, wherever FSDP or DeepSpeed has put them."""

import math
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from safetensors import SafetensorError, safe_open
from torch import Tensor
from torch.distributed.fsdp import FSDPModule, StateDictType
from torch.distributed.tensor import DTensor

from alft.errors import TrainingFailed
from alft.trainers.overriding import overridden

_WRAPPERS = re.compile(r"_(checkpoint|fsdp)_wrapped_module|_orig_mod")


def is_sharded(accelerator: Accelerator) -> bool:
    return accelerator.distributed_type.value in ("FSDP", "DEEPSPEED")


def base_model(model: Any) -> Any:
    """The Transformers model inside any wrapper of PEFT's."""
    return model.get_base_model() if hasattr(model, "get_base_model") else model


def gathered_on_save(accelerator: Accelerator, deepspeed: Any) -> AbstractContextManager[None]:
    """Transformers saves a sharded model only if told to gather it, and else nothing at all."""
    if accelerator.distributed_type.value == "FSDP":
        plugin = accelerator.state.fsdp_plugin
        return overridden(plugin, state_dict_type=StateDictType.FULL_STATE_DICT)
    if _is_zero3(deepspeed):
        return overridden(deepspeed._config.zero_config, gather_16bit_weights_on_model_save=True)
    return nullcontext()


def require_complete_model(folder: Path, model: Any) -> None:
    """Read back the list of tensors that was saved. It must account for the whole model."""
    adapters = getattr(model, "peft_config", {})
    folders = [folder, *(folder / name for name in adapters)]
    sizes: dict[tuple[Path, str], int] = {}
    try:
        for path in (path for own in folders for path in own.glob("*.safetensors")):
            with safe_open(path, "pt") as file:
                names = file.offset_keys()
                sizes |= {(path, n): math.prod(file.get_slice(n).get_shape()) for n in names}
    except SafetensorError as error:
        raise TrainingFailed(f"{path.name} cannot be read back: {error}") from error
    kept = [p for p in model.parameters() if p.requires_grad or not adapters]
    saved, due = sum(sizes.values()), sum(getattr(p, "ds_numel", p.numel()) for p in kept)
    # Other kinds of adapter, such as AdaLoRA, save fewer weights than they train.
    is_countable = all(adapter.peft_type == "LORA" for adapter in adapters.values())
    if saved < (due if is_countable else 1):
        raise TrainingFailed(f"only {saved:,} of the model's {due:,} weights were written")
    if stray := [name for _, name in sizes if _WRAPPERS.search(name)]:
        raise TrainingFailed(f"{stray[0]} is not a name that Transformers would load")
    config = "adapter_config.json" if adapters else "config.json"
    if not any((own / config).exists() for own in folders):
        raise TrainingFailed("the model's config was not written")


def reshard(model: torch.nn.Module) -> None:
    """After a pass with no backward, FSDP leaves the outermost weights gathered."""
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()


@contextmanager
def own_shards(model: Any, deepspeed: Any) -> Iterator[dict[str, Tensor]]:
    """This process's part of each trained weight. What the block writes there, the model uses."""
    reshard(model)
    if _is_zero3(deepspeed):
        deepspeed.empty_partition_cache()
    with torch.no_grad():
        yield {name: shard_of(p) for name, p in model.named_parameters() if p.requires_grad}


def shard_of(parameter: Any) -> Tensor:
    if isinstance(parameter, DTensor):
        return parameter.to_local()
    return getattr(parameter, "ds_tensor", parameter).data


def _is_zero3(deepspeed: Any) -> bool:
    return bool(deepspeed and deepspeed.zero_optimization_stage() == 3)
