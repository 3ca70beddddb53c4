"""A run keeps its prepared rows, so that it resumes and is evaluated without its data files."""

import shutil
from pathlib import Path

import pyarrow
from datasets import Dataset

from alft import storage
from alft.data.examples import Example
from alft.data.prompting import Prompts
from alft.errors import warn
from alft.trainers import checkpoints

FOLDER, FORMAT_VERSION = "prompts", 1
_PARTS = ("train", "held_out")


def save_prompts(run: Path, prompts: Prompts) -> None:
    """Arrow keeps the type of every column that a reward function may read."""
    draft = run / f".{FOLDER}"
    shutil.rmtree(draft, ignore_errors=True)
    shots = [
        {"question": s.question, "answer": s.first_answer, "solution": s.solution}
        for s in prompts.shots
    ]
    about = {"record": prompts.record, "stop_strings": prompts.stop_strings, "shots": shots}
    about["trained"] = sorted(prompts.trained)
    storage.write_json(draft / "about.json", about, FORMAT_VERSION)
    options = pyarrow.ipc.IpcWriteOptions(compression="zstd")
    for name, rows in zip(_PARTS, (prompts.train, prompts.all_held_out), strict=True):
        if rows is not None:
            table, path = rows.data.table, draft / f"{name}.arrow"
            with pyarrow.ipc.new_stream(str(path), table.schema, options=options) as file:
                file.write_table(table)
    checkpoints.publish(draft, run / FOLDER)


def load_prompts(run: Path, held_out_limit: int | None) -> Prompts | None:
    """None if the run has no complete copy of its rows."""
    folder = run / FOLDER
    if not folder.exists():
        return None
    if fault := checkpoints.damage(folder):
        warn(f"The rows in {folder} are not used, because {fault}.")
        return None
    about = storage.read_json(folder / "about.json", FORMAT_VERSION)
    paths = (folder / f"{name}.arrow" for name in _PARTS)
    train, held_out = (
        Dataset.from_file(str(p), in_memory=True) if p.exists() else None for p in paths
    )
    shots = [Example(**shot) for shot in about["shots"]]
    others = about["stop_strings"], shots, about["record"], set(about.get("trained", ()))
    return Prompts(train, held_out, held_out_limit, *others)
