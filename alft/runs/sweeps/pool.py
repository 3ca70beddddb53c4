"""Run a sweep's jobs, a few at a time, and stop them together."""

import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from queue import SimpleQueue
from typing import Any

from tqdm.auto import tqdm

from alft.errors import Stopped
from alft.runs.sweeps.plan import Job


def run_jobs(
    jobs: list[Job], start: Callable[[Job, list[str]], Any], slots: list[list[str]], total: int
) -> list[Job]:
    """Returns the jobs that failed. On a signal, the running jobs save before the sweep ends.

    Args:
        start: Starts a job on some GPUs, and returns a process with `poll`, `terminate` and `wait`.
        slots: The GPUs of each job that can run at one time.
        total: The sweep's number of jobs, with those that finished earlier.
    """
    free: SimpleQueue[list[str]] = SimpleQueue()
    for gpus in slots:
        free.put(gpus)
    stopping, received = threading.Event(), []

    def run(job: Job) -> Job:
        if not stopping.is_set():
            gpus = free.get()
            try:
                process = start(job, gpus)
            except BaseException:
                stopping.set()  # The next job could not start either.
                raise
            while process.poll() is None and not stopping.wait(0.2):
                pass
            if stopping.is_set():
                process.terminate()
                process.wait()
            free.put(gpus)
        return job

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        stopping.set()

    failed = []
    handlers = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    bar = tqdm(desc="Sweep", total=total, initial=total - len(jobs), unit="job")
    with bar, ThreadPoolExecutor(len(slots)) as pool:
        try:
            for future in as_completed([pool.submit(run, job) for job in jobs]):
                job = future.result()
                if stopping.is_set():
                    continue
                bar.update()
                if not job.is_finished:
                    failed.append(job)
                    bar.write(f"{job.label} failed; going on with the rest.", file=sys.stderr)
        finally:
            stopping.set()
            for number, handler in handlers.items():
                signal.signal(number, handler)
    if received:
        raise Stopped("The sweep has stopped. The same command takes it up again.", received[0])
    return failed
