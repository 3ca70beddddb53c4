"""The built-in similarity, from the cosine between two answers' sentence embeddings."""

from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import numpy as np

from alft.errors import InputError
from alft.estimators.links import Array

MOST_KEPT = 50_000
"""Embeddings that are remembered. Those of the default model take 38 MB."""


class Embeddings:
    """Agreement is 0 up to a cosine of `low`, 1 from `high`, and linear between them.

    The defaults were fitted for the default model to people's clusters of short answers, by
    benchmarks/clusters.py. Another model needs its own.
    """

    is_batched = True

    def __init__(
        self,
        model: str = "sentence-transformers/all-MiniLM-L6-v2",
        low: float = 0.5,
        high: float = 0.65,
    ) -> None:
        if not -1 <= low < high <= 1:
            raise InputError(f"Embeddings needs −1 ≤ low < high ≤ 1; got {low} and {high}.")
        if not find_spec("sentence_transformers"):
            raise InputError(
                "answers.similarity=embeddings needs sentence-transformers. In alft's folder, run: "
                "pip install '.[embeddings]'"
            )
        self.name, self.low, self.high = model, low, high
        self._model: Any = None
        self._known: dict[str, Any] = {}

    def __call__(self, groups: list[list[str]]) -> list[Array]:
        cosines = self.cosines(groups)
        return [((own - self.low) / (self.high - self.low)).clip(0, 1) for own in cosines]

    def cosines(self, groups: list[list[str]]) -> list[Array]:
        wanted = dict.fromkeys(answer for answers in groups for answer in answers)
        if new := [answer for answer in wanted if answer not in self._known]:
            if self._model is None:
                self.load()
            # An embedding's last digits depend on its batch, and so on what was known already.
            # Computing in 64 bits and keeping 16 removes that, so a resumed run is exact.
            vectors = self._model.encode(new, normalize_embeddings=True, convert_to_tensor=True)
            self._known |= zip(new, vectors.cpu().numpy().astype(np.float16), strict=True)
        stacks = [np.array([self._known[a] for a in answers], dtype=float) for answers in groups]
        for answer in wanted:  # The least recently used are forgotten first.
            self._known[answer] = self._known.pop(answer)
        for answer in list(self._known)[:-MOST_KEPT]:
            del self._known[answer]
        units = (stack / np.linalg.norm(stack, axis=1, keepdims=True) for stack in stacks)
        return [unit @ unit.T for unit in units]

    def load(self, device: Any = None) -> None:
        """Load the model, onto this device."""
        from sentence_transformers import SentenceTransformer

        # Under ZeRO-3, Transformers would shard every model that is loaded, and this one too.
        zero3_config = "transformers.integrations.deepspeed._hf_deepspeed_config_weak_ref"
        try:
            with patch(zero3_config, None):
                model = self._model or SentenceTransformer(self.name, device=device and str(device))
        except OSError as error:
            raise InputError(f"The embedding model {self.name} did not load: {error}") from error
        self._model = model if model.device.type == "mps" else model.double()
