"""Keep each prompt of an evaluation on disk as soon as it is finished."""

import json
from hashlib import sha256
from pathlib import Path
from typing import Any

import torch

from alft import processes

FORMAT_VERSION = 2


class Journal:
    """The finished prompts of one evaluation, in a file for each process.

    The files are named by a digest of `identity`, which must hold all that the traces depend on.
    """

    def __init__(self, folder: Path, identity: object) -> None:
        digest = sha256(json.dumps([FORMAT_VERSION, identity]).encode()).hexdigest()
        self.folder, self.stem = folder, f".evaluation-{digest[:20]}"
        self.path = folder / f"{self.stem}-{processes.place()[0]}.jsonl"

    def read(self) -> dict[int, Any]:
        found = {}
        for path in self.folder.glob(f"{self.stem}-*"):
            for line in path.read_bytes().splitlines():
                try:
                    number, content = json.loads(line)
                except ValueError:  # A kill cut this line short, so its prompt is sampled again.
                    continue
                found[number] = content
        return found

    def add(self, number: int, content: object) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            file.write("\n" + json.dumps([number, content]))

    def discard(self) -> None:
        for path in self.folder.glob(f"{self.stem}-*"):
            path.unlink(missing_ok=True)


def checksums(model: torch.nn.Module) -> list[int]:
    """A sum of the bits of each weight. It tells models apart far sooner than a hash would."""
    integers = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
    bits = (weight.data.view(integers[weight.element_size()]) for weight in model.parameters())
    return [int(tensor.sum(dtype=tensor.dtype)) for tensor in bits]
