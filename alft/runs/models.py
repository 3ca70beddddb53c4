"""What a run needs to know of its model before the weights are loaded, and how to load them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import file_digest, sha256
from pathlib import Path
from typing import Any

import torch
from peft import LoraConfig
from transformers import AutoConfig, AutoTokenizer, BitsAndBytesConfig
from transformers.utils.hub import cached_file, extract_commit_hash

from alft.configs.run_settings import ModelSettings
from alft.errors import InputError, reason
from alft.runs import demo_model
from alft.runs.records.folder import RunFolder


def source(settings: ModelSettings) -> str:
    """A Hub id, or a folder's full path, by which an adapter can find its base from anywhere."""
    if settings.name == "demo":
        return str(demo_model.demo_model(settings.warmup_steps, settings.slip))
    path = Path(settings.name).expanduser()
    return str(path.resolve()) if path.is_dir() else settings.name


def base_of_adapter(folder: str | Path) -> str | None:
    """None, unless the folder holds a PEFT adapter."""
    path = Path(folder).expanduser() / "adapter_config.json"
    return json.loads(path.read_bytes())["base_model_name_or_path"] if path.is_file() else None


def load_tokenizer(settings: ModelSettings, adapter: str | None = None) -> Any:
    """An adapter's own tokenizer comes first, since it may have more tokens or another template."""
    if settings.name == "demo":
        return demo_model.demo_tokenizer()
    _load_config(settings)  # A wrong name gets a better message from this.
    has_own = adapter and Path(adapter, "tokenizer_config.json").exists()
    with loading(settings):
        name = adapter if has_own else source(settings)
        return AutoTokenizer.from_pretrained(name, padding_side="left", **_hub_options(settings))


def context_length(settings: ModelSettings) -> int | None:
    if settings.name == "demo":
        return demo_model.CONTEXT
    return getattr(_load_config(settings).get_text_config(), "max_position_embeddings", None)


def width(settings: ModelSettings) -> int:
    """The model's hidden size. It is 0 for the demo's model, and for any that cannot be loaded."""
    with suppress(InputError, AttributeError):
        if settings.name != "demo":
            return int(_load_config(settings).get_text_config().hidden_size)
    return 0


def fingerprint(settings: ModelSettings) -> str:
    """The Hub's commit, or a checksum of a folder's weights."""
    folder = Path(source(settings))
    if not folder.is_dir():
        with loading(settings):
            config = cached_file(settings.name, "config.json", revision=settings.revision)
        return extract_commit_hash(config, None) or settings.name
    checksum = sha256()
    for path in sorted([*folder.glob("*.safetensors"), *folder.glob("pytorch_model*.bin")]):
        with path.open("rb") as file:
            checksum.update(file_digest(file, "sha256").digest())
    return checksum.hexdigest()


def load_options(settings: ModelSettings) -> dict[str, Any]:
    """For `from_pretrained`. TRL's own device_map would spread one process over every GPU."""
    kernel = {"attn_implementation": settings.attention} if settings.attention else {}
    return {"dtype": settings.dtype, "device_map": None, **kernel, **_hub_options(settings)}


def lora(settings: ModelSettings) -> LoraConfig | None:
    if not settings.lora:
        return None
    return LoraConfig(
        task_type="CAUSAL_LM",
        r=settings.lora_rank,
        lora_alpha=settings.lora_alpha,
        target_modules=settings.lora_targets,
        revision=settings.revision,
    )


def quantisation(settings: ModelSettings, bf16: bool) -> BitsAndBytesConfig | None:
    if not settings.load_in_4bit:
        return None
    return BitsAndBytesConfig(
        load_in_4bit=True,
        bnb_4bit_quant_type="nf4",
        bnb_4bit_compute_dtype=torch.bfloat16 if bf16 else torch.float32,
    )


@contextmanager
def loading(settings: ModelSettings) -> Iterator[None]:
    """Turn the libraries' ways of failing to load a model into one message."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        if "trust_remote_code" in str(error) and not settings.trust_remote_code:
            raise InputError(
                f"{settings.name} needs to run code of its own. If you have read and trust that "
                "code, set model.trust_remote_code=true."
            ) from error
        raise InputError(f"Cannot load model.name={settings.name}: {reason(error)}") from error


def _hub_options(settings: ModelSettings) -> dict[str, Any]:
    return {"revision": settings.revision, "trust_remote_code": settings.trust_remote_code}


def _load_config(settings: ModelSettings) -> Any:
    with loading(settings):
        name = source(settings)
        if base_of_adapter(name):
            is_ours = RunFolder(Path(name).parent).is_run
            way = f"`alft merge {settings.name}`" if is_ours else "PEFT's merge_and_unload"
            raise InputError(
                f"{settings.name} is an adapter. To train from it, save it as a whole model "
                f"first, with {way}."
            )
        if name.startswith((".", "/", "~")) and not Path(name).is_dir():
            raise FileNotFoundError("there is no such folder.")
        return AutoConfig.from_pretrained(name, **_hub_options(settings))
