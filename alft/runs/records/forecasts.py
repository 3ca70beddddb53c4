"""The forecast that a sweep's folder keeps for its report."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from alft import storage
from alft.configs import objective
from alft.configs.fields import Is
from alft.configs.run_settings import properties

Row = dict[str, Any]
FILE, FORMAT_VERSION = "forecast.json", 1
_OF_THE_COURSE = re.compile(
    r"seed|steps|\w+_per_step|micro_batch|eval\.every|model\.lora.*|trainer\.(bf16|use_vllm|seed)"
)


@dataclass
class Forecast:
    """Where one job would end.

    Attributes:
        settings: Flat, and only those that decide the end, with any checksums of the inputs.
        before, after: The metrics of the untrained model, and of the policy at rest.
        from_half: `after` again, from half of the samples.
    """

    settings: Row
    before: Row
    after: Row
    from_half: Row

    @property
    def uses_labels(self) -> bool:
        """Whether labels reach the reward. A run, unlike the forecast, never sees held-out ones."""
        own = self.settings
        has_term = any(
            value for key, value in own.items() if re.match(r"game\.(terms\.)?gold", key)
        )
        is_baseline = own["estimator.name"] in ("gold", "maxrl", "pass_at_k")
        is_game = own["game.name"] == "calibration" or own["game.among"] != "all"
        return has_term or is_baseline or is_game

    def is_for(self, settings: Row) -> bool:
        """Whether a run with these settings would end here. A file of samples has no checksums."""
        keys = {key for key in settings if decides_the_end(key) and "checksum" not in key}
        return all(
            str(settings.get(k)) == str(self.settings.get(k)) for k in {*keys, *self.settings}
        )


def decides_the_end(key: str) -> bool:
    """Whether a setting changes where training comes to rest, and not just how it gets there."""
    if _OF_THE_COURSE.fullmatch(key):
        return False
    is_of_the_game = key in objective.keys().values() or Is.PROTOCOL in properties(key)
    return is_of_the_game or not key.startswith("trainer.")


def save_forecasts(root: Path, forecasts: Sequence[Forecast]) -> None:
    storage.write_json(root / FILE, {"jobs": list(map(asdict, forecasts))}, FORMAT_VERSION)


def load_forecasts(root: Path) -> list[Forecast]:
    if not (root / FILE).exists():
        return []
    return [Forecast(**job) for job in storage.read_json(root / FILE, FORMAT_VERSION)["jobs"]]


def checksums(record: Row) -> Row:
    """The fingerprints in a run's record, as further settings."""
    inputs = {f"{part}.checksum": str(record.get(part))[:8] for part in ("model", "data")}
    return inputs | {f"{name}.checksum": code for name, code in record["code"].items()}
