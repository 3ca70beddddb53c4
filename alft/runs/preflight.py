"""Every refusal that needs no weights, so that it comes before a download or a queue."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

from transformers import integrations

from alft import processes
from alft.configs.run_settings import Settings
from alft.data.prompting import Prompts
from alft.data.rendering import Renderer
from alft.errors import InputError, require_choice
from alft.runs import models
from alft.runs.assembly import Parts
from alft.runs.config import building
from alft.runs.config.arguments import trainer_arguments
from alft.runs.prompts import template_options, training_prompts
from alft.runs.records.folder import RunFolder
from alft.trainers.checks import check_data, check_lengths, check_room
from alft.trainers.config import GameGRPOConfig
from alft.trainers.hardware import launched_sharding
from alft.trainers.networks import SIXTEEN_BITS


class Preflight:
    """Checks runs of `planned` processes. A sweep's jobs share what it has loaded."""

    def __init__(self, planned: int, warn_of_noise: bool = True) -> None:
        self.planned, self.warn_of_noise = planned, warn_of_noise
        self._loaded: dict[str, tuple[Any, Prompts, dict[str, list[int]], int | None]] = {}
        self._weights: dict[str, str] = {}

    def check(self, settings: Settings, run: RunFolder | None = None) -> Parts:
        """`run` is the folder that would be resumed, if any."""
        trainer_arguments(settings, self.planned)
        args = GameGRPOConfig(**trainer_arguments(settings, processes.count()))
        require_extras(settings)
        model = settings.model
        if model.dtype != "float32" and not (model.lora or args.fsdp or launched_sharding()):
            args.refuse_unsafe([SIXTEEN_BITS.format(model.dtype)] * (not args.deepspeed))
        check_dashboards(args.report_to)
        building.build_rewards(settings.rewards)
        estimator = building.build_estimator(settings.estimator)

        tokenizer, prompts, lengths, context = self._load(settings, run)
        settings.answers.follow_data(prompts.record.get("options"))
        referee = args.referee(estimator, building.build_reader(settings.answers))
        if prompts.train is None:
            raise InputError("Too few prompts: none is left for training.")
        check_data(referee, args, prompts.train, prompts.held_out)
        for part, counts in lengths.items():
            name = {"train": "training", "held_out": "held-out"}.get(part, part)
            check_lengths(name, counts, args.max_completion_length, context)
            if args.use_vllm and args.vllm_mode == "colocate":
                check_room(name, counts, args, args.vllm_max_model_length)
        held_out = None if prompts.held_out is None else settings.eval.samples
        processes.on_main(lambda: referee.prepare(settings.K, held_out, self.warn_of_noise))
        return Parts(args, tokenizer, prompts)

    def fingerprints(self, settings: Settings, run: RunFolder | None = None) -> dict[str, Any]:
        """Of the model, the data and the user's code, as a run's record keeps them."""
        if (key := repr(settings.model)) not in self._weights:
            self._weights[key] = models.fingerprint(settings.model)
        data = self._load(settings, run)[1].record["fingerprint"]
        return {
            "model": self._weights[key],
            "data": data,
            "code": building.code_checksums(settings),
        }

    def _load(
        self, settings: Settings, run: RunFolder | None
    ) -> tuple[Any, Prompts, dict[str, list[int]], int | None]:
        columns = list(building.game_columns(settings))
        read_by = columns and (columns, settings.game, settings.answers)
        options = template_options(settings)
        begun = run if run and run.has_begun else None
        key = repr((settings.model, settings.data, settings.eval.prompts, read_by, options, begun))
        if key not in self._loaded:
            tokenizer = models.load_tokenizer(settings.model)
            prompts = training_prompts(settings, tokenizer, begun)
            lengths = prompts.lengths(Renderer(tokenizer, options, settings.allow_unsafe))
            self._loaded[key] = tokenizer, prompts, lengths, models.context_length(settings.model)
        return self._loaded[key]


def require_extras(settings: Settings) -> None:
    for setting, is_on, package, extra in (
        ("trainer.use_vllm", settings.trainer.get("use_vllm"), "vllm", "vllm"),
        ("model.load_in_4bit", settings.model.load_in_4bit, "bitsandbytes", "4bit"),
    ):
        if is_on and find_spec(package) is None:
            raise InputError(
                f"{setting}=true needs {package}. In alft's folder: pip install '.[{extra}]'"
            )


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
