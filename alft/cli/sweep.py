"""Train every combination of some settings, each as a process of its own.

  alft sweep estimator=kl_log,aqp K=4,8,16 seed=0,1,2 output_dir=runs/study --samples-per-step 128
  alft sweep experiment=gsm8k 'seed=range(3)' --launch-config launch/ddp.yaml --cluster slurm

Started again, it skips finished jobs and resumes the others.
"""

import argparse
import os
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from alft.cli.inputs import add_settings
from alft.errors import InputError
from alft.runs.config.overrides import key_of
from alft.runs.records.outcome import faults
from alft.runs.records.wandb_logger import SWEPT
from alft.runs.sweeps import launchers, plan
from alft.runs.sweeps.plan import Job
from alft.runs.sweeps.pool import run_jobs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    add = parser.add_argument
    add("--samples-per-step", type=int, metavar="N", help="set prompts_per_step to N / K")
    add("--launch-config", type=Path, metavar="FILE", help="start jobs by `accelerate launch`")
    add("--jobs", type=int, metavar="N", help="at a time; by default one for each GPU")
    add("--cluster", choices=("slurm", "local"), help="submit jobs through submitit")
    add(
        "--cluster-option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="such as gpus_per_node=8",
    )
    add("--dry-run", action="store_true", help="check and list the jobs, but start none")


def run(options: argparse.Namespace) -> int:
    if options.jobs is not None and options.jobs < 1:
        raise InputError(f"--jobs must be at least 1; got {options.jobs}.")
    if options.cluster_option and not options.cluster:
        raise InputError("--cluster-option needs --cluster.")
    overrides = [line for line in options.overrides if key_of(line) != "output_dir"]
    root = plan.root_of(options.overrides)
    jobs = plan.plan(overrides, root, options.samples_per_step, options.config_dir)
    waiting = [job for job in jobs if not job.is_finished]
    print(
        f"{len(jobs)} jobs in {root}, of which {len(jobs) - len(waiting)} have finished.",
        flush=True,
    )
    launch = launchers.read_launch(options.launch_config)
    if waiting:
        plan.check(jobs, launch.processes)
    if options.dry_run:
        for job in waiting:
            print(shlex.join(["alft", "train", *_arguments(job, options)]))
        return 0

    slots = _slots(jobs, options, launch)
    if min(len(slots), len(waiting)) > 1:
        plan.require_own_servers(waiting)
    start = _starter(root, options, len(slots), launch.processes)
    (root / "logs").mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(root / ".sweep.lock", timeout=0):
            failed = run_jobs(waiting, start, slots, len(jobs))
    except Timeout:
        raise InputError(f"Another sweep is using {root} now.") from None
    for job in failed:
        print(f"Failed: {job.label}. See {_log(root, job)}", file=sys.stderr)
    summaries = [(job, job.folder.summary()) for job in jobs if job not in failed]
    collapsed = sum(bool(summary and summary["collapse"]) for _, summary in summaries)
    for job, summary in summaries:
        for fault in faults(summary) if summary else ():
            print(f"{job.label}: the run {fault}.")
    also = f", and {collapsed} collapsed" * bool(collapsed)
    print(f"{len(summaries) - collapsed} of {len(jobs)} jobs finished{also}.")
    print(f"Compare them with: alft report {shlex.quote(str(root))}")
    return 1 if failed else 0


def _arguments(job: Job, options: argparse.Namespace) -> list[str]:
    own_configs = [f"--config-dir={options.config_dir}"] if options.config_dir else []
    return [*job.overrides, f"output_dir={job.folder.path}", "resume=true", *own_configs]


def _log(root: Path, job: Job) -> Path:
    return root / "logs" / f"{job.folder.path.name}.log"


def _slots(
    jobs: list[Job], options: argparse.Namespace, launch: launchers.Launch
) -> list[list[str]]:
    """For each job that can run at one time, its GPUs. SLURM hands out its own."""
    from alft.runs.sweeps import gpus

    if options.cluster == "slurm":
        return [[]] * (options.jobs or len(jobs))
    on_cpu = all(job.settings.trainer.get("use_cpu") for job in jobs)
    visible = [] if on_cpu else gpus.visible_gpus(launch)
    default = 1 if any(job.uses_server for job in jobs) else None
    return gpus.divide(visible, launch.processes, options.jobs or default, len(jobs))


def _starter(
    root: Path, options: argparse.Namespace, at_once: int, processes: int
) -> Callable[[Job, list[str]], Any]:
    executor = options.cluster and launchers.cluster_executor(
        options.cluster, root / "logs" / "submitit", options.cluster_option, processes
    )
    shares_cores = at_once > 1 and options.cluster != "slurm"
    threads = (
        {"OMP_NUM_THREADS": str(max(1, (os.cpu_count() or 1) // at_once))} if shares_cores else {}
    )

    def start(job: Job, gpus: list[str]) -> Any:
        environment = threads | {SWEPT: job.label if "=" in job.label else ""}
        command = launchers.Command(
            _arguments(job, options), options.launch_config, _log(root, job), environment, gpus
        )
        return launchers.Submitted(executor, command) if executor else command.start()

    return start
