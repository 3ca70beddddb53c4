"""The forecast that a sweep's folder keeps for its report."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from alft import storage

Row = dict[str, Any]
FILE, FORMAT_VERSION = "forecast.json", 1


@dataclass
class Forecast:
    """Where one job would end.

    Attributes:
        settings: Flat, and only those that the forecast depends on or that were swept.
        before, after: The metrics of the untrained model, and of the policy at rest.
        from_half: `after` again, from half of the samples.
    """

    settings: Row
    before: Row
    after: Row
    from_half: Row


def save_forecasts(root: Path, forecasts: Sequence[Forecast]) -> None:
    storage.write_json(root / FILE, {"jobs": list(map(asdict, forecasts))}, FORMAT_VERSION)


def load_forecasts(root: Path) -> list[Forecast]:
    if not (root / FILE).exists():
        return []
    return [Forecast(**job) for job in storage.read_json(root / FILE, FORMAT_VERSION)["jobs"]]
