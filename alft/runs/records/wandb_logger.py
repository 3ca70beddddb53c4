"""Send a run's record to wandb. The folder has it all anyway, so a failure here ends nothing."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alft import storage
from alft.configs.run_settings import Settings, flatten
from alft.errors import notice, warn
from alft.runs.config.overrides import key_of

FORMAT_VERSION = 1
SWEPT = "ALFT_SWEPT"
"""The variable in which a sweep tells a job its swept overrides."""
TIME_TO_FINISH = 120
"""Seconds. Whatever is not uploaded by then stays in the folder, for `wandb sync`."""


class WandbLogger:
    """A resume repeats the steps after its checkpoint. Those that wandb has are not sent again."""

    def __init__(self, settings: Settings, folder: Path, run_id: str) -> None:
        import wandb

        self._wandb = wandb
        self._run: Any = None
        self._has_failed = False
        self._hidden: set[str] = set()
        self._ledger = folder / "wandb" / "sent.json"
        self._sent: dict[str, int] = {}
        with self._forgiving():
            if self._ledger.exists():
                self._sent = storage.read_json(self._ledger, FORMAT_VERSION)["last_steps"]
            self._start(settings, folder, run_id)

    def log_metrics(self, split: str, step: int, metrics: dict[str, Any]) -> None:
        named = {f"{split}/{name}": value for name, value in metrics.items() if value is not None}
        passes = [name for name in named if re.fullmatch(r"eval/pass_at_\d+", name)]
        if passes:  # A panel cannot know the largest k.
            named["eval/pass_at_max"] = named[max(passes, key=lambda n: int(n.rpartition("_")[2]))]
        with self._forgiving():
            for name in named.keys() - self._hidden:
                if name.endswith(("_low", "_high")):
                    self._run.define_metric(name, step_metric="step", hidden=True, summary="none")
                    self._hidden.add(name)
            self._log(split, step, named)

    def log_rewards(self, rewards: list[float], most: int) -> None:
        """The table's entries by count. That is from 1 where a trace counts itself, up to K."""
        rows = list(map(list, enumerate(rewards, most + 1 - len(rewards))))
        with self._forgiving():
            table = self._wandb.Table(["count", "entry"], rows)
            self._log("rewards", 0, {"reward_table": table})

    def log_group(self, group: dict[str, Any]) -> None:
        prompt = group["prompt"]
        shared = [prompt if isinstance(prompt, str) else json.dumps(prompt), group["gold"]]
        names = ("completions", "answers", "counts", "advantages")
        rows = [[*shared, *trace] for trace in zip(*(group[name] for name in names), strict=True)]
        columns = ["prompt", "gold", *(name.removesuffix("s") for name in names)]
        with self._forgiving():
            self._log("samples", group["step"], {"samples": self._wandb.Table(columns, rows)})

    def finish(self, summary: dict[str, Any] | None, will_resume: bool = False) -> None:
        """A run with no summary has failed, or has been stopped."""
        with self._forgiving():
            if will_resume:
                self._run.mark_preempting()  # With this, an exit code of 1 shows as "preempted".
            for fault, tag in (("collapse", "collapsed"), ("decline", "declined")):
                if summary and summary[fault]:
                    self._run.summary[fault] = summary[fault]
                    self._run.tags = tuple({*(self._run.tags or ()), tag})
            self._run.finish(exit_code=int(summary is None))

    def _log(self, kind: str, step: int, values: dict[str, Any]) -> None:
        if step > self._sent.get(kind, -1):
            self._run.log({"step": step, **values})
            self._sent[kind] = step
            storage.write_json(self._ledger, {"last_steps": self._sent}, FORMAT_VERSION)

    def _start(self, settings: Settings, folder: Path, run_id: str) -> None:
        mode, fault = self._wandb.setup().settings.mode, None
        if mode == "online" and not self._wandb.login(prompt=False, verify=False):
            fault = "is not logged in"
        else:
            try:
                self._open(settings, folder, run_id, mode)
            except self._wandb.Error as error:
                if mode != "online":
                    raise
                fault = f"cannot be reached ({str(error).splitlines()[0].rstrip('.')})"
        if fault:
            notice(
                f"wandb {fault}, so it logs offline. To upload later, run `wandb login` and "
                f"`wandb sync {folder}/wandb/offline-run-*`."
            )
            self._wandb.teardown()  # It may still be trying to open a run with this id.
            self._open(settings, folder, run_id, "offline")

    def _open(self, settings: Settings, folder: Path, run_id: str, mode: Any) -> None:
        swept = re.split(r" (?=[+~]*[\w.]+=)", os.getenv(SWEPT, ""))
        others = [line for line in swept if line and key_of(line) not in ("K", "seed")]
        name = next((n for n in others if key_of(n) == "estimator"), f"={settings.estimator_name}")
        parts = [name.partition("=")[2], f"K{settings.K}", *(n for n in others if n != name)]
        group = "-".join(parts)
        # wandb reads a dot in a key as nesting, which would clash with `estimator` and `game`.
        config = {key.replace(".", "/"): v for key, v in flatten(settings.model_dump()).items()}
        self._run = self._wandb.init(
            project=settings.logger.project or os.environ.get("WANDB_PROJECT", "alft"),
            entity=settings.logger.entity,
            tags=settings.logger.tags or None,
            name=settings.trainer.get("run_name")
            or os.getenv("WANDB_NAME")
            or f"{group}-seed{settings.seed}",
            group=os.getenv("WANDB_RUN_GROUP") or group,
            config=config
            | {"estimator": settings.estimator_name, "game": settings.game.name, "variant": group},
            id=run_id,
            resume="allow",
            allow_val_change=True,
            dir=folder,
            mode=mode,
            settings=self._wandb.Settings(
                silent=True, console="off", finish_timeout=TIME_TO_FINISH
            ),
        )
        self._run.define_metric("*", step_metric="step")
        if mode == "online":
            notice(f"wandb: {self._run.url}")

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # noqa: BLE001  No fault of a dashboard is worth a run's GPU days.
            if not self._has_failed:
                warn(f"wandb failed: {error}. Training goes on, and its folder has every metric.")
            self._has_failed = True
