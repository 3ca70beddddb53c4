"""A second device, `gpu`, whose memory and kernels are the CPU's.

It refuses operands from two devices where CUDA would, and counts what makes a host wait for a GPU.
Importing this registers it for good, so it needs a process of its own.
"""

import os
from collections import Counter
from functools import partial, reduce

import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
counts = Counter()
"""Of `reads` back to the host, and of `writes` from it."""

_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_INDEXING = ("index", "index_put_", "_index_put_impl_")  # CUDA takes their indices from the host.


class Module(backend_registration._DummyBackendModule):
    """Its random numbers are the CPU's, since Transformers saves those of no unknown device."""

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]


def _is_ours(value):
    return isinstance(value, Tensor) and value.device.type == "gpu"


def _point(tensor, storage, like):
    layout = like.storage_offset(), like.shape, like.stride()
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU, tensor, storage, *layout)


def _on_host(value):
    """The same memory, as a tensor of the CPU."""
    if isinstance(value, torch.device):
        return torch.device("cpu")
    if not _is_ours(value):
        return value
    if not value.numel():
        return torch.empty(value.shape, dtype=value.dtype)
    return _point(torch.empty(0, dtype=value.dtype), value.untyped_storage().host, value)


def _on_device(value, into=None):
    if not isinstance(value, Tensor):
        return value
    host = value.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), DEVICE, host.nbytes())
    storage.host = host
    into = torch._C._acc.create_empty_tensor((0,), value.dtype) if into is None else into
    return _point(into, storage, value)


def _run(operation, *arguments, **options):
    name, given = operation.overloadpacket.__name__, tree_leaves((arguments, options))
    operands = [arguments[0], *arguments[2:]] if name in _INDEXING else given
    tensors = [value for value in operands if isinstance(value, Tensor)]
    written = arguments[:1] if name.endswith("_") or name in _INDEXING else ()
    strays = [t for t in tensors if t.is_cpu and (t.ndim or any(t is w for w in written))]
    if strays:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}.")
    indices = tree_leaves(arguments[1]) if name in _INDEXING else []
    counts["writes"] += sum(index is not None and index.is_cpu for index in indices)
    has_mask = any(index is not None and index.dtype == torch.bool for index in indices)
    waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {*operation.tags}
    counts["reads"] += has_mask if name in _INDEXING else bool(waits)

    twins = {id(value): _on_host(value) for value in given}
    on_host = tree_map(lambda value: twins[id(value)], (arguments, options))
    # A number in a tensor's place reaches Python as a number, which needs another overload.
    kinds = zip(operation._schema.arguments, arguments, strict=False)
    is_exact = all(isinstance(value, Tensor) for a, value in kinds if str(a.type) == "Tensor")
    results = (operation if is_exact else operation.overloadpacket)(*on_host[0], **on_host[1])
    originals = {id(twins[id(value)]): value for value in given if _is_ours(value)}

    def returned(result):
        own = originals.get(id(result))
        return own if own is not None and own.shape == result.shape else _on_device(result, own)

    return tree_map(returned, results)


def _copy(source, target, non_blocking=False):
    counts["reads"] += target.is_cpu
    counts["writes"] += source.is_cpu
    _on_host(target).copy_(_on_host(source))
    return target


def _install():
    names = torch._C._dispatch_get_registrations_for_dispatch_key("CPU")
    for name in (name.removeprefix("aten::") for name in names if name.startswith("aten::")):
        operation = reduce(getattr, [*name.split("."), "default"][:2], aten)
        only_points = operation.is_view or name.startswith("set_")
        kernel = partial(operation.redispatch, _CPU) if only_points else partial(_run, operation)
        _library.impl(name, kernel, "PrivateUse1")
    _library.impl("_copy_from", _copy, "PrivateUse1")


backend_registration._setup_privateuseone_for_python_backend("gpu", Module())
DEVICE = torch.device("gpu:0")
_library = torch.library.Library("aten", "IMPL")
_install()
os.environ["ACCELERATE_TORCH_DEVICE"] = str(DEVICE)
torch.autograd.set_multithreading_enabled(False)
torch.accelerator.empty_cache = lambda: None  # It has no allocator of its own.
