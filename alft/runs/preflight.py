"""Every refusal that needs no weights, so that it comes before a download or a queue."""

from importlib.util import find_spec
from typing import Any

from alft.data.prompting import Prompts
from alft.data.rendering import Renderer
from alft.errors import InputError
from alft.runs import models, processes
from alft.runs.assembly import Parts, load_prompts
from alft.runs.config import building
from alft.runs.config.arguments import trainer_arguments
from alft.runs.config.settings import Settings
from alft.runs.prompts import template_options
from alft.runs.records.dashboards import check_dashboards
from alft.trainers.config import GameGRPOConfig
from alft.trainers.setup.checks import check_data, check_lengths, check_room


class Preflight:
    """Checks runs of `planned` processes. A sweep's jobs share what it has loaded."""

    def __init__(self, planned: int, warn_of_noise: bool = True) -> None:
        self.planned, self.warn_of_noise = planned, warn_of_noise
        self._loaded: dict[str, tuple[Any, Prompts, dict[str, list[int]], int | None]] = {}
        self._weights: dict[str, str] = {}

    def check(self, settings: Settings) -> Parts:
        trainer_arguments(settings, self.planned)
        args = GameGRPOConfig(**trainer_arguments(settings, processes.count()))
        require_extras(settings)
        check_dashboards(args.report_to)
        reader = building.build_reader(settings.answers)
        building.build_rewards(settings.rewards)
        referee = args.referee(building.build_estimator(settings.estimator), reader)

        tokenizer, prompts, lengths, context = self._load(settings)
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

    def fingerprints(self, settings: Settings) -> dict[str, Any]:
        """Of the model, the data and the user's code, as a run's record keeps them."""
        if (key := repr(settings.model)) not in self._weights:
            self._weights[key] = models.fingerprint(settings.model)
        data = self._load(settings)[1].record["fingerprint"]
        return {
            "model": self._weights[key],
            "data": data,
            "code": building.code_checksums(settings),
        }

    def _load(self, settings: Settings) -> tuple[Any, Prompts, dict[str, list[int]], int | None]:
        columns = list(building.game_columns(settings))
        read_by = columns and (columns, settings.game, settings.answers)
        options = template_options(settings)
        key = repr((settings.model, settings.data, settings.eval.prompts, read_by, options))
        if key not in self._loaded:
            tokenizer = models.load_tokenizer(settings.model)
            prompts = load_prompts(settings, tokenizer)
            lengths = prompts.lengths(Renderer(tokenizer, options))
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
