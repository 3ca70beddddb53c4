"""Answer-level fine-tuning: reward each sampled trace by how many share its final answer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from alft.referee.advantages import group_advantages
    from alft.referee.referee import Referee
    from alft.trainers.config import GameGRPOConfig
    from alft.trainers.game import GameGRPOTrainer

__all__ = ["GameGRPOConfig", "GameGRPOTrainer", "Referee", "group_advantages"]
__version__ = "0.3.0"

# Loaded on first use, so that `alft.estimators` and `alft --help` do not wait for torch.
_HOMES = {
    "GameGRPOConfig": "alft.trainers.config",
    "GameGRPOTrainer": "alft.trainers.game",
    "Referee": "alft.referee.referee",
    "group_advantages": "alft.referee.advantages",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'alft' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
