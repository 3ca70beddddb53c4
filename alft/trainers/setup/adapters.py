"""Load a PEFT adapter onto the model that it was trained on, and be sure that it took."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from peft import PeftModel, load_peft_weights
from transformers import AutoConfig, AutoModelForCausalLM
from trl.trainer.utils import create_model_from_path

from alft.errors import InputError
from alft.overriding import overridden


def load_adapted(base: str, adapter: str, **options: Any) -> PeftModel:
    """`options` are for the base's `from_pretrained`.

    A multimodal checkpoint loads whole, as it does for training, or as its text model alone. The
    layers' names differ between the two, and an adapter fits only one.
    """
    where = {name: options[name] for name in ("revision", "trust_remote_code") if name in options}
    config = AutoConfig.from_pretrained(base, **where)
    is_for_text_model = config.get_text_config() is not config and all(
        name.startswith("base_model.model.model.layers.") or "lm_head" in name
        for name in load_peft_weights(adapter, device="cpu")
    )
    architecture = AutoModelForCausalLM if is_for_text_model else None
    network = create_model_from_path(base, architecture, **options)
    with whole_adapters():
        return PeftModel.from_pretrained(network, adapter, is_trainable=True)


def require_trainable(model: Any) -> None:
    # TRL's copy of an adapter, which is the KL's reference, gets no gradient whatever its flag.
    if not any(p.requires_grad and ".ref." not in name for name, p in model.named_parameters()):
        raise InputError(
            "Every weight of the model is frozen, so nothing would be trained. Load an adapter "
            "with PeftModel.from_pretrained(…, is_trainable=True)."
        )


@contextmanager
def whole_adapters() -> Iterator[None]:
    """PEFT passes over weights whose names do not match, and leaves those layers untrained."""
    plain = PeftModel.load_adapter

    def load_adapter(model: PeftModel, model_id: str, *arguments: Any, **options: Any) -> Any:
        result = plain(model, model_id, *arguments, **options)
        if unmatched := [*result.unexpected_keys, *result.missing_keys]:
            raise InputError(
                f"The adapter in {model_id} does not fit this model: {len(unmatched)} weights are "
                f"in only one of them, such as {unmatched[0]}. Check which model it was trained on."
            )
        return result

    with overridden(PeftModel, load_adapter=load_adapter):
        yield
