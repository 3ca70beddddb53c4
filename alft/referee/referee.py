"""The one object that computes a game's rewards and advantages, and keeps its state."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from alft import plugins, storage
from alft.answers import AnswerReader, Group, Trace
from alft.calls import KeptRow
from alft.compat import arguments, game_state
from alft.data.paraphrases import COLUMN as PARAPHRASES
from alft.data.paraphrases import read_paraphrases, wordings
from alft.errors import InputError, faults_in, warn
from alft.estimators import get_estimator
from alft.estimators.base import MAX_SAMPLES, HasTable, as_estimator
from alft.estimators.group_tables import RecordedTables, prepare_tables, warn_if_too_noisy
from alft.objective import Objective
from alft.referee.built_in import GAMES
from alft.referee.built_in_terms import TERMS
from alft.referee.checking import Checker
from alft.referee.collapse import CollapseGuard
from alft.referee.metrics import summarise
from alft.referee.mistakes import likely_mistakes
from alft.referee.parts import Game, Part, Term
from alft.referee.rounds import Round
from alft.referee.running_average import RunningAverage
from alft.referee.similarity import Similarity
from alft.referee.spellings import SpellingWatch
from alft.referee.voters import Voters
from alft.rules import Rules

STATE_VERSION = 3
"""Versions 1 and 2 have the same layout, and the keys of their releases' readers."""


@dataclass
class Verdict:
    rewards: Tensor
    """[groups, K], of the game and its terms."""
    advantages: Tensor
    """[groups, K]. Ascend the mean over traces of advantage · log π(trace)."""
    metrics: dict[str, float]
    collapse: str | None = None
    """What has gone wrong, at the step when collapse is first seen."""


@arguments.with_keywords_of(Objective)
class Referee:
    """Takes groups of completions, and gives their rewards, advantages and metrics.

    With several processes, give each one's referee all the groups. They then hold the same state.

    Args:
        estimator: From `get_estimator`, or any object with a method `table(samples)`.
        game: A built-in game's name, or a subclass of `Game`. Its own settings are `options`.
        mode: "unbiased", or "paper", in which the KL term is left to the caller's loss.
        reader: How answers are found and compared: an `AnswerReader`, or an answer function.
        kl_weight: λ. Above 0, each trace needs its `log_ratio`.
        terms: Rewards to add, by name or class. Each has a weight, or a mapping of `weight` and
            its options.
        for_group_mean: Give `Rules.for_group_mean`'s rewards, as `alft.rewards` does.
        **settings: Any other field of `alft.objective.Objective`.
    """

    def __init__(
        self,
        estimator: HasTable | None = None,
        game: str | type[Game] = "coherence",
        mode: str = "unbiased",
        *,
        reader: AnswerReader | Callable[..., Any] | None = None,
        options: Mapping[str, Any] | None = None,
        kl_weight: float = 0.0,
        terms: Mapping[Any, Any] | None = None,
        for_group_mean: bool = False,
        **settings: Any,
    ) -> None:
        named: dict[str, Any] = {"game_options": options, "beta": kl_weight, "reward_terms": terms}
        named |= {"game": game, "mode": mode} | arguments.renamed(settings)
        plugins.require_options("Referee", Referee, settings)
        self.objective = objective = Objective(**named)
        objective.check_objective()
        self.kl_weight, self.paraphrases = objective.beta, objective.paraphrases
        self.reader = reader if isinstance(reader, AnswerReader) else AnswerReader(function=reader)
        self.label_column = objective.label_column
        source = get_estimator() if estimator is None else as_estimator(estimator)
        self.tables = RecordedTables(source) if source.has_table else None
        self.voters = Voters(objective.refresh_voters) if objective.voters != "own" else None
        self.checker = Checker(objective.checker) if objective.checker else None
        asked, by_labels = objective.similarity, objective.among == "right"
        self.similarity = Similarity(asked, by_labels) if asked else None

        kind = find_game(game)
        self.rules = Rules(
            self.tables or source,
            kind.counting or "coherence",
            mode,
            objective.reward_scale,
            objective.no_answer_reward,
            objective.scale_rewards,  # type: ignore[arg-type]
            voted=self.voters is not None,
            among=objective.among,
            margin=objective.margin,
            for_group_mean=for_group_mean,
        )
        if self.similarity:
            self.rules.require_soft_counts("A similarity")
        self.game = self._build_game(kind)
        self.terms: dict[str, tuple[float, Term]] = {}
        for name, weight, own in objective.terms():
            title = plugins.name_of(name)
            term = plugins.build(f"The term {title}", find_term(name), own)
            self.terms |= {title: (weight, term)} if weight else {}
        if "commonness" in self.terms and not self.game.answers_vary_by_prompt:
            raise InputError(
                f"A commonness penalty would pull game={game} away from its own aim. Leave it at 0."
            )
        self.average = RunningAverage(
            self.game, objective.average_rate, objective.average_max_prompts
        )
        self.guard = CollapseGuard()
        self.spellings = None if self.reader.parsed_only else SpellingWatch()
        self.steps = 0
        """The training rounds so far, unless `judge` is told the step."""

    def prepare(
        self, group_size: int, held_out_size: int | None = None, warns: bool = True
    ) -> None:
        """Solve the tables now, so that any refusal comes before training."""
        if not self.tables:
            ids = torch.zeros(1, group_size, dtype=torch.long)
            self.rules.rewards(ids, ids == 0)
        elif self.voters:
            self.rules.table(group_size)
            if warns:
                warn_if_too_noisy(self.tables, group_size, self.rules.mode, voted=True)
        else:
            others = held_out_size if (held_out_size or 0) <= MAX_SAMPLES else None
            prepare_tables(self.tables, self.rules.mode, group_size, others, warns)
            if warns:
                self.game.check_table(group_size)
        for mistake in likely_mistakes(self, group_size) if warns else ():
            warn(mistake)

    def describe(self) -> str:
        """The objective, in a sentence."""
        rules, name = self.rules, plugins.name_of(self.objective.game)
        parts = [f"the {name} game" + f" among {rules.among} answers" * (rules.among != "all")]
        if self.game.counting and rules.estimator.needs_labels:
            parts = [f"{rules.estimator.name}, from the labels alone, in {rules.mode} mode"]
        elif self.game.counting:
            voters = " of reference voters" * rules.voted
            parts[0] += f", by {rules.estimator.name}{voters} in {rules.mode} mode"
        if self.similarity:
            parts[0] += f", counting by {plugins.name_of(self.objective.similarity)}"
        parts[0] += f", with weight {rules.reward_scale:g}"
        parts += [f"{name}, with weight {weight:g}" for name, (weight, _) in self.terms.items()]
        kl = f"The KL weight is {self.kl_weight:g}." if self.kl_weight else "There is no KL term."
        return f"The reward is {', plus '.join(parts)}. {kl}"

    @property
    def columns(self) -> dict[str, Callable[[Any], Any]]:
        """The further columns of the data that are read, as `Game.columns` has them."""
        return self.game.columns | ({PARAPHRASES: read_paraphrases} if self.paraphrases else {})

    def wordings(self, row: Mapping[str, Any]) -> list[Any]:
        """Each trace must draw one of these, uniformly and independently of its siblings."""
        return wordings(row.get("prompt"), row.get(PARAPHRASES) if self.paraphrases else None)

    def require_columns(self, columns: Collection[str]) -> None:
        labelled = [name for name, (_, term) in self.terms.items() if term.needs_labels]
        labelled += [self.rules.estimator.name] * self.rules.estimator.needs_labels
        labelled += [f"among={self.rules.among}"] * (self.rules.among != "all")
        if labelled and self.label_column not in columns and not self.checker:
            raise InputError(
                f"The {labelled[0]} reward needs labels in a column {self.label_column!r} or a "
                f"checker, and the training data has only {list(columns)}."
            )

    def check_rows(self, rows: Iterable[Mapping[str, Any]], name: str = "training") -> None:
        """Refuse the first row that the game cannot be played on."""
        needs_label = name == "training" and self.rules.among != "all" and not self.checker
        for number, row in enumerate(rows if self.columns or needs_label else (), 1):
            with faults_in(f"Row {number} of the {name} data"):
                self.wordings(row)
                for column, read in self.game.columns.items():
                    read(row.get(column))
                if needs_label and row.get(self.label_column) in (None, "", []):
                    raise InputError(f"It has no label, which among={self.rules.among} needs.")

    def check(self, traces: Sequence[Trace], rows: Sequence[Mapping[str, Any]]) -> None:
        """Run any checker on many traces at once. `group` runs it on those that it has not seen."""
        if self.checker:
            self.checker.mark(traces, rows)

    def group(self, row: Mapping[str, Any], traces: Sequence[Trace | str]) -> Group:
        """The group of a row of data. A trace that is given as text is read as a finished one."""
        texts = [trace for trace in traces if isinstance(trace, str)]
        fresh = iter(self.reader.traces(texts, rows=[row] * len(texts)))
        read = [next(fresh) if isinstance(trace, str) else trace for trace in traces]
        group = Group(row.get("prompt"), read, row=KeptRow(row))
        self.reader.set_label(group, row.get(self.label_column))
        self._mark(group, read)
        group.paraphrases = self.wordings(row)[1:]
        group.votes = self.voters.votes(group.wordings) if self.voters else None
        # Votes and targets are kept by bare keys, and a new unit is no new right answer.
        by_keys = self.voters or self.rules.game == "target" or self.rules.among == "right"
        if not (by_keys or self.similarity):
            self.reader.part_by_unit(group)
        self.game.prepare(group)
        return group

    def add_greedy(self, group: Group, traces: list[Trace]) -> None:
        """Give a held-out group the greedy trace of each of its wordings."""
        self._mark(group, traces)
        group.greedy, *group.greedy_paraphrased = traces

    def rewards(self, groups: Sequence[Group] | Round, *, training: bool = True) -> Tensor:
        """[groups, K], of the game and its terms. Unlike `judge`, this changes no state.

        A `Round` keeps its rewards, so that `judge` does not compute them again.
        """
        round = groups if isinstance(groups, Round) else Round(groups, training)
        if self.similarity:
            self.similarity.mark(round.groups)
        bonus = self._bonus(round)
        return self.game.paid(round) + bonus if self._can_pay(round) else 0 * bonus

    def judge(
        self,
        groups: Sequence[Group] | Round,
        extra_rewards: Tensor | None = None,
        *,
        training: bool = True,
        step: int | None = None,
    ) -> Verdict:
        """Reward a batch, and set each trace's `advantage`. In `training`, update the state too.

        `extra_rewards` are [groups, K]. Each must depend on its own trace alone.
        """
        round = groups if isinstance(groups, Round) else Round(groups, training)
        groups, rewards = round.groups, self.rewards(round)
        extra = self._bonus(round) + self._own_rewards(round, extra_rewards)
        advantages = self._advantages(round, extra)
        for group, row in zip(groups, advantages.tolist(), strict=True):
            for trace, advantage in zip(group.traces, row, strict=True):
                trace.advantage = advantage
        verdict = Verdict(rewards, advantages, summarise(groups))
        if round.training:
            for name, (_, term) in self.terms.items() if not self.steps else ():
                if name not in TERMS:
                    term.warn_if_it_counts(round)
            self.steps = self.steps + 1 if step is None else step
            for part in self._parts.values():
                part.observe(round)
            is_watched = self.game.answers_vary_by_prompt
            if is_watched and self.guard.observe(groups, self.steps, self.similarity):
                verdict.collapse = self.guard.report()
            verdict.metrics |= self.guard.metrics
        return verdict

    def note_own_rewards(self, groups: Sequence[Group]) -> None:
        """For held-out groups' metrics, ask the user's own similarity, game and terms."""
        if self.similarity:
            self.similarity.mark(groups)
            self.similarity.mark_top_answer(groups)
        terms = [term for name, (_, term) in self.terms.items() if name not in TERMS]
        if not groups or not (terms or self.game.has_own_rewards):
            return
        round = Round(groups, training=False)
        paid = {type(term).__name__: term.checked(term.rewards(round), round) for term in terms}
        if self.game.has_own_rewards and self._can_pay(round):
            paid[type(self.game).__name__] = self.game.paid(round)
        for name, rewards in paid.items():
            traces = (trace for group in groups for trace in group.traces)
            for trace, reward in zip(traces, rewards.flatten().tolist(), strict=True):
                trace.rewards[name] = reward

    def save(self, folder: str | Path, step: int | None = None) -> None:
        """Write game_state.json and tables.json into a checkpoint, by default the latest step's."""
        self.guard.note_checkpoint(self.steps if step is None else step)
        state = {
            "steps": self.steps,
            "guard": asdict(self.guard),
            "kind": self.reader.kind,
            "target": self.average.state(),
            "parts": {name: part.state() for name, part in self._parts.items()},
        }
        storage.write_json(Path(folder, "game_state.json"), state, STATE_VERSION)
        if self.tables:
            self.tables.save(Path(folder, "tables.json"))

    def load(self, folder: str | Path) -> None:
        state = storage.read_json(Path(folder, "game_state.json"), STATE_VERSION)
        state = game_state.upgraded(state, self.reader)
        self.steps, self.guard = state["steps"], CollapseGuard(**state["guard"])
        self.average.restore(state["target"])
        for name, part in self._parts.items():
            if (saved := state["parts"].get(name)) is not None:
                part.restore(saved)
        if self.tables:
            self.tables.load(Path(folder, "tables.json"))

    def save_own_parts(self, folder: str | Path) -> None:
        """Write the state of a user's game and terms beside a finished model, if they have any."""
        own = (n for n in self._parts if n == "game" or plugins.is_users(n.partition(".")[2]))
        if any((parts := {name: self._parts[name].state() for name in own}).values()):
            storage.write_json(Path(folder, "game_state.json"), {"parts": parts}, STATE_VERSION)

    def load_own_parts(self, folder: str | Path) -> None:
        """Only the state of the game and its terms, on which their held-out rewards may depend."""
        saved = storage.read_json(Path(folder, "game_state.json"), STATE_VERSION).get("parts", {})
        for name, part in self._parts.items():
            if isinstance(part, Game | Term) and saved.get(name) is not None:
                part.restore(saved[name])

    running_target = property(lambda self: self.average, doc="The second release's `average`.")

    def _mark(self, group: Group, traces: list[Trace]) -> None:
        self.check(traces, [group.row] * len(traces))
        if self.rules.among == "right":  # Otherwise a label-free game would count by the labels.
            for trace in traces:
                trace.key = group.accepted_keys.get(trace.key or "", trace.key)

    def _build_game(self, kind: type[Game]) -> Game:
        title, options = f"game={plugins.name_of(self.objective.game)}", self.objective.game_options
        game: Game = plugins.build(title, kind, options or {}, rules=self.rules, reader=self.reader)
        game.rules, game.reader = self.rules, self.reader
        if game.counting is None and not game.has_own_rewards:
            raise InputError(f"{title} must define a method rewards(self, round).")
        if game.counting is None and not self.tables:
            name = self.rules.estimator.name
            raise InputError(
                f"{title} has rewards of its own, so estimator={name} would be unused."
            )
        return game

    @property
    def _parts(self) -> dict[str, Part]:
        terms = {f"terms.{name}": term for name, (_, term) in self.terms.items()}
        others = {"voters": self.voters, "spellings": self.spellings}
        return {"game": self.game, **terms, **{name: p for name, p in others.items() if p}}

    def _can_pay(self, round: Round) -> bool:
        """An evaluation's groups have no voters, and may be of a size that has no rewards."""
        if self.voters:
            if round.training and round.votes is None:
                raise InputError(
                    f"Each group needs the votes of K={round.size} voters. Give them to "
                    "referee.voters.record before making the group."
                )
            return round.training
        least = self.rules.estimator.least_group_size
        return round.training or least <= round.size <= MAX_SAMPLES

    def _bonus(self, round: Round) -> Tensor:
        if round.bonus is None:
            paid = (w * term.checked(term.rewards(round), round) for w, term in self.terms.values())
            round.bonus = sum(paid, torch.zeros(round.ids.shape))
        return round.bonus

    def _own_rewards(self, round: Round, given: Tensor | None) -> Tensor:
        if given is not None and given.shape != round.ids.shape:
            shapes = f"{list(given.shape)}, and the groups {list(round.ids.shape)}"
            raise InputError(f"extra_rewards has shape {shapes}.")
        return torch.zeros(round.ids.shape) if given is None else given.detach().cpu()

    def _advantages(self, round: Round, extra: Tensor) -> Tensor:
        if self.kl_weight and self.rules.mode == "unbiased":
            if any(trace.log_ratio is None for group in round.groups for trace in group.traces):
                raise InputError(f"kl_weight={self.kl_weight:g} needs each trace's log_ratio.")
            extra = extra - self.kl_weight * round.each(lambda _, trace: trace.log_ratio)
        if not self._can_pay(round):
            return torch.zeros_like(extra)
        if self.average.rate < 1 and round.training:
            return self.average.advantages(round, extra)
        return self.game.advantages(round, extra)


def find_game(name: Any) -> type[Game]:
    return plugins.find("game", arguments.added_to_package("games", name), GAMES, Game)


def find_term(name: Any) -> type[Term]:
    return plugins.find("term", arguments.added_to_package("terms", name), TERMS, Term)
