"""trainer.report_to: Transformers' own loggers, which would fail only once the model is loaded."""

from collections.abc import Sequence

from transformers import integrations

from alft.errors import InputError, require_choice


def check_dashboards(names: Sequence[str]) -> None:
    for name in names:
        require_choice("trainer.report_to", name, [*integrations.INTEGRATION_TO_CALLBACK, "none"])
        # Transformers keeps no account of whether Flyte is there.
        if name not in (*integrations.get_available_reporting_integrations(), "flyte"):
            raise InputError(
                f"trainer.report_to={name} needs that package, which is not installed. Every "
                "metric is in the run's folder anyway, and logger=wandb needs nothing more."
            )
    if "wandb" in names and not _wandb_can_start():
        raise InputError(
            "trainer.report_to=wandb needs `wandb login`, or WANDB_MODE=offline. Or set "
            "logger=wandb in its place, which logs offline until you have logged in."
        )


def _wandb_can_start() -> bool:
    import wandb

    return wandb.setup().settings.mode != "online" or wandb.login(prompt=False, verify=False)
