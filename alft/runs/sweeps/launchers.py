"""Run one job's command as a process: here, or on a cluster through submitit."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import psutil
import yaml

from alft.errors import InputError, TrainingFailed, reason

# After a signal, torch's launcher would kill its processes in 30 s, which may be less than a step.
_TIME_TO_SAVE = {"TORCH_ELASTIC_SHUTDOWN_TIMEOUT": "1800"}
_MOST_REQUEUES = 100


@dataclass(frozen=True)
class Launch:
    """What a launch file asks for."""

    processes: int = 1
    gpu_ids: str = "all"


def read_launch(launch_config: Path | None) -> Launch:
    if launch_config is None:
        return Launch()
    from accelerate.commands.config.config_args import load_config_from_file

    try:
        config = load_config_from_file(str(launch_config))
        gpu_ids = "all" if config.gpu_ids is None else str(config.gpu_ids)
        return Launch(max(1, int(config.num_processes)), gpu_ids)
    except (
        OSError,
        ValueError,
        TypeError,
        AttributeError,
        RecursionError,
        yaml.YAMLError,
    ) as error:
        cause = reason(error) if launch_config.exists() else "there is no such file"
        raise InputError(f"Accelerate cannot read {launch_config}: {cause}") from error


@dataclass
class Command:
    """`alft train` with some arguments, as a callable that submitit can send and requeue."""

    arguments: list[str]
    launch_config: Path | None
    log: Path
    environment: dict[str, str] = field(default_factory=dict)
    """Defaults, for variables that the user has not set."""
    gpus: list[str] = field(default_factory=list)
    """All that the job may see. With none, the launch file or the cluster decides."""

    _running: "Running | None" = field(default=None, init=False)

    def start(self) -> "Running":
        launcher = []
        if self.launch_config is not None:
            launcher = [
                "-m",
                "accelerate.commands.launch",
                "--config_file",
                str(self.launch_config),
            ]
            launcher += ["--main_process_port", str(_free_port())]
            launcher += ["--gpu_ids=all"] if self.gpus else []  # The file's would outrank ours.
        own_gpus = {"CUDA_VISIBLE_DEVICES": ",".join(self.gpus)} if self.gpus else {}
        with self.log.open("ab") as log:
            return Running(
                [sys.executable, *launcher, "-m", "alft.train", *self.arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=_TIME_TO_SAVE | self.environment | dict(os.environ) | own_gpus,
                has_launcher=bool(launcher),
            )

    def __call__(self) -> int:
        # SLURM sends submitit's warning to every process of the job. The run must outlive it.
        handler = signal.signal(signal.SIGUSR2, signal.SIG_IGN)
        self._running = self.start()
        signal.signal(signal.SIGUSR2, handler)
        try:
            while self._running.poll() is None:
                time.sleep(0.2)
        except KeyboardInterrupt:  # This is how submitit cancels a local job.
            self._running.terminate()
        return self._running.wait()

    def checkpoint(self) -> Any:
        """Submitit calls this at a time-out or preemption, and requeues the job on its return."""
        from submitit.helpers import DelayedSubmission

        if self._running is not None:
            self._running.terminate()
            with suppress(ChildProcessError):  # Popen's own wait could be the one interrupted.
                os.waitpid(self._running.pid, 0)
        return DelayedSubmission(replace(self))


class Running(subprocess.Popen[bytes]):
    def __init__(self, command: list[str], has_launcher: bool, **options: Any) -> None:
        super().__init__(command, **options)
        self.has_launcher = has_launcher

    def terminate(self) -> None:
        """Ask the run itself to save and stop. Its launcher might kill it within seconds."""
        with suppress(psutil.NoSuchProcess):
            own = psutil.Process(self.pid)
            for process in (self.has_launcher and own.children()) or [own]:
                process.terminate()


class Submitted:
    """A cluster's job, with the methods of `subprocess.Popen` that a sweep needs."""

    def __init__(self, executor: Any, command: Command) -> None:
        from submitit.core.utils import FailedJobError, FailedSubmissionError

        try:
            self.job = executor.submit(command)
        except (FailedJobError, FailedSubmissionError) as error:
            raise TrainingFailed(
                f"The cluster refused the job: {reason(error).rstrip('.')}. Check each "
                "--cluster-option. The same command takes the sweep up again."
            ) from error

    def poll(self) -> int | None:
        from submitit.core.utils import UncompletedJobError

        try:
            return int(self.job.result()) if self.job.done() else None
        except UncompletedJobError as error:
            print(error, file=sys.stderr)
            return 1

    def terminate(self) -> None:
        self.job.cancel(check=False)

    def wait(self) -> None:
        """The cluster lets a cancelled job save, whether or not the sweep is still there."""


def cluster_executor(cluster: str, folder: Path, options: list[str], processes: int) -> Any:
    import submitit

    try:
        executor = submitit.AutoExecutor(
            folder, cluster=cluster, slurm_max_num_timeout=_MOST_REQUEUES
        )
        parameters = {
            key: yaml.safe_load(value) for key, _, value in (o.partition("=") for o in options)
        }
        parameters = {"name": "alft", "timeout_min": 24 * 60, **parameters}
        executor.update_parameters(
            **(_slurm_defaults(parameters, processes) if cluster == "slurm" else {}) | parameters
        )
    except (RuntimeError, NameError, ValueError, AssertionError, yaml.YAMLError) as error:
        raise InputError(f"submitit cannot use --cluster {cluster} like this: {error}") from error
    return executor


def _slurm_defaults(asked: dict[str, Any], processes: int) -> dict[str, int]:
    """Submitit's own are no GPU, one core, and 90 s to finish a step and save."""
    defaults = {}
    names = [*asked, *asked.get("slurm_additional_parameters", {})]
    if not any("gpus" in name or "gres" in name for name in names):
        kinds = subprocess.run(["sinfo", "--noheader", "--format=%G"], capture_output=True).stdout
        defaults["gpus_per_node"] = processes * (b"gpu" in kinds)
    if not any("cpus" in name for name in names):
        defaults["cpus_per_task"] = processes
    minutes = asked.get("slurm_time") or asked["timeout_min"]
    time_to_save = min(900, max(90, 15 * minutes)) if isinstance(minutes, int) else 900
    return {key: n for key, n in defaults.items() if n} | {"slurm_signal_delay_s": time_to_save}


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
