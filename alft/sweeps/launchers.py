"""Run one job's command as a process: here, or on a cluster through submitit."""

import os
import socket
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from alft.errors import InputError

# After a signal, torch's launcher would kill its processes in 30 s, which may be less than a step.
_TIME_TO_SAVE = {"TORCH_ELASTIC_SHUTDOWN_TIMEOUT": "1800"}


def processes_in(launch_config: Path | None) -> int:
    if launch_config is None:
        return 1
    from accelerate.commands.config.config_args import load_config_from_file

    try:
        return max(1, int(load_config_from_file(str(launch_config)).num_processes))
    except (OSError, ValueError, TypeError, AttributeError, yaml.YAMLError) as error:
        reason = error if launch_config.exists() else "there is no such file"
        raise InputError(f"Accelerate cannot read {launch_config}: {reason}") from error


@dataclass
class Command:
    """`alft train` with some arguments, as a callable that submitit can send and requeue."""

    arguments: list[str]
    launch_config: Path | None
    log: Path
    environment: dict[str, str] = field(default_factory=dict)
    """Defaults, for variables that the user has not set."""

    def start(self) -> subprocess.Popen[bytes]:
        launcher = []
        if self.launch_config is not None:
            launcher = [
                "-m",
                "accelerate.commands.launch",
                "--config_file",
                str(self.launch_config),
            ]
            launcher += ["--main_process_port", str(_free_port())]
        with self.log.open("ab") as log:
            return subprocess.Popen(
                [sys.executable, *launcher, "-m", "alft.train", *self.arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=_TIME_TO_SAVE | self.environment | dict(os.environ),
            )

    def __call__(self) -> int:
        process = self.start()
        try:
            return process.wait()
        except KeyboardInterrupt:  # This is how submitit cancels a local job.
            process.terminate()
            return process.wait()

    def checkpoint(self) -> Any:
        """Submitit calls this at a time-out or preemption. The same command resumes the run."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


class Submitted:
    """A cluster's job, with the two methods of `subprocess.Popen` that a sweep needs."""

    def __init__(self, job: Any) -> None:
        self.job = job

    def poll(self) -> int | None:
        from submitit.core.utils import UncompletedJobError

        try:
            return int(self.job.result()) if self.job.done() else None
        except UncompletedJobError as error:
            print(error, file=sys.stderr)
            return 1

    def terminate(self) -> None:
        self.job.cancel(check=False)


def cluster_executor(cluster: str, folder: Path, options: list[str]) -> Any:
    import submitit

    try:
        executor = submitit.AutoExecutor(folder, cluster=cluster)
        parameters = {
            key: yaml.safe_load(value) for key, _, value in (o.partition("=") for o in options)
        }
        executor.update_parameters(**{"name": "alft", "timeout_min": 24 * 60, **parameters})
    except (RuntimeError, NameError, ValueError, AssertionError, yaml.YAMLError) as error:
        raise InputError(f"submitit cannot use --cluster {cluster} like this: {error}") from error
    return executor


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
