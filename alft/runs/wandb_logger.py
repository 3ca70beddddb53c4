"""Send a run's record to wandb. The folder has it all anyway, so a failure here ends nothing."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alft.errors import notice, warn
from alft.runs.settings import Settings, flatten


class WandbLogger:
    def __init__(self, settings: Settings, folder: Path, run_id: str) -> None:
        import wandb

        self._wandb = wandb
        self._run: Any = None
        self._has_failed = False
        with self._forgiving():
            self._start(settings, folder, run_id)

    def log_metrics(self, split: str, step: int, metrics: dict[str, Any]) -> None:
        named = {f"{split}/{name}": value for name, value in metrics.items() if value is not None}
        with self._forgiving():
            self._run.log({"step": step, **named})

    def log_rewards(self, rewards: list[float]) -> None:
        """The table's entries by count, the trace itself included."""
        with self._forgiving():
            table = self._wandb.Table(["count", "entry"], list(map(list, enumerate(rewards, 1))))
            self._run.log({"step": 0, "reward_table": table})

    def log_group(self, group: dict[str, Any]) -> None:
        prompt = group["prompt"]
        shared = [prompt if isinstance(prompt, str) else json.dumps(prompt), group["gold"]]
        names = ("completions", "answers", "counts", "advantages")
        rows = [[*shared, *trace] for trace in zip(*(group[name] for name in names), strict=True)]
        columns = ["prompt", "gold", *(name.removesuffix("s") for name in names)]
        with self._forgiving():
            self._run.log({"step": group["step"], "samples": self._wandb.Table(columns, rows)})

    def finish(self, failed: bool) -> None:
        with self._forgiving():
            self._run.finish(exit_code=int(failed))

    def _start(self, settings: Settings, folder: Path, run_id: str) -> None:
        mode = self._wandb.setup().settings.mode
        if mode == "online" and not self._wandb.login(prompt=False, verify=False):
            mode = "offline"
            notice(
                "wandb is not logged in, so it logs offline. To upload later, run `wandb login` "
                f"and `wandb sync {folder}/wandb/offline-run-*`."
            )
        group = f"{settings.estimator_name}-K{settings.K}"
        # wandb reads a dot in a key as nesting, which would clash with `estimator` and `game`.
        config = {key.replace(".", "/"): v for key, v in flatten(settings.model_dump()).items()}
        self._run = self._wandb.init(
            project=settings.logger.project or os.environ.get("WANDB_PROJECT", "alft"),
            entity=settings.logger.entity,
            tags=settings.logger.tags or None,
            name=settings.trainer.get("run_name") or f"{group}-seed{settings.seed}",
            group=group,
            config=config | {"estimator": settings.estimator_name, "game": settings.game.name},
            id=run_id,
            resume="allow" if mode == "online" else None,
            allow_val_change=True,
            dir=folder,
            mode=mode,
            settings=self._wandb.Settings(silent=True, console="off"),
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
