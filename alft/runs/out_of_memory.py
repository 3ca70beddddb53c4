"""Turn running out of memory into a message that names what to lower. It needs no torch."""

import re
import traceback

_SIGNS = re.compile("out of memory|can't allocate memory|not enough memory|std::bad_alloc")
_LOWER_WEIGHTS = "Set model.lora=true, and perhaps model.load_in_4bit=true, or use launch/fsdp.yaml"
# The first stage with one of its functions on the stack is the one that ran out.
_STAGES = (
    ({"stream", "by_trl"}, "sampling", "Lower trainer.max_sampling_batch"),
    ({"score", "compute_loss", "backward"}, "scoring completions", "Lower micro_batch"),
    ({"build_trainer", "load_model", "local_sampler"}, "loading the model", _LOWER_WEIGHTS),
    ({"train"}, "updating the weights", _LOWER_WEIGHTS),
)


def message(error: BaseException) -> str | None:
    """None if the error is of another kind. A CPU's allocator raises a plain RuntimeError."""
    if not (isinstance(error, MemoryError) or _SIGNS.search(str(error))):
        return None
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    names = {frame.f_code.co_name for frame in frames}
    device = "The GPU" if re.search("CUDA|HIP|MPS|XPU", str(error)) else "The machine"
    for functions, stage, advice in _STAGES:
        if functions & names:
            if any(getattr(frame.f_locals.get("self"), "use_vllm", False) for frame in frames):
                advice += ". A colocated vLLM takes less with a lower "
                advice += "trainer.vllm_gpu_memory_utilization"
            return f"{device} ran out of memory while {stage}. {advice}."
    return f"{device} ran out of memory. Ask for fewer prompts or samples."
