"""Divide this machine's GPUs among the jobs of a sweep that run at one time."""

import os

import torch

from alft.errors import notice
from alft.runs.sweeps.launchers import Launch


def visible_gpus(launch: Launch) -> list[str]:
    """Their names in CUDA_VISIBLE_DEVICES. A launch file's gpu_ids outrank that variable."""
    count = torch.cuda.device_count()
    if count and launch.gpu_ids != "all":
        names = [name.strip() for name in launch.gpu_ids.split(",")]
        return [] if "-1" in names else names
    everything = ",".join(map(str, range(count)))
    names = os.getenv("CUDA_VISIBLE_DEVICES", everything).split(",")
    return [name.strip() for name in names[:count]]  # CUDA stops at the first that it lacks.


def divide(gpus: list[str], processes: int, asked: int | None, total: int) -> list[list[str]]:
    """The GPUs of each job that runs at one time. A job that runs alone sees them all.

    Of `total` jobs, `asked` run at one time, or by default as many as can have their own.
    """
    fitting = len(gpus) // processes
    jobs = min(asked or max(1, fitting), total)
    if jobs == 1 or not fitting:
        return [gpus] * jobs
    if jobs > fitting:
        notice(f"{jobs} jobs will share {len(gpus)} GPUs, where {fitting} would have their own.")
    return [gpus[job % fitting * processes :][:processes] for job in range(jobs)]
