"""The one object that computes a game's rewards and advantages, and keeps its state."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from alft import plugins, storage
from alft.answers import AnswerReader, Group, Trace
from alft.configs.objective import Objective, default_kl_weight
from alft.data.paraphrases import COLUMN as PARAPHRASES
from alft.data.paraphrases import read_paraphrases, wordings
from alft.errors import InputError, faults_in, warn
from alft.estimators import get_estimator
from alft.estimators.base import MAX_SAMPLES, HasTable, as_estimator
from alft.estimators.group_tables import RecordedTables, prepare_tables, warn_if_too_noisy
from alft.plugins.calls import KeptRow
from alft.referee import asking, mistakes, saved_state
from alft.referee.advantages import advantages, count_rewards, pairwise_rewards
from alft.referee.built_in import GAMES
from alft.referee.checking import Checker
from alft.referee.collapse import CollapseGuard
from alft.referee.counts import Answers, require_shape
from alft.referee.metrics import summarise
from alft.referee.parts import Game, Part, Term
from alft.referee.rounds import Round
from alft.referee.rules import Rules
from alft.referee.running_average import RunningAverage
from alft.referee.similarity import Similarity
from alft.referee.terms import TERMS
from alft.referee.voters import Voters


@dataclass
class Verdict:
    """What `Referee.judge` returns. The tensors are on the CPU."""

    rewards: Tensor
    """[groups, K], of the game and its terms."""
    advantages: Tensor
    """[groups, K]. Ascend the mean over traces of advantage · log π(trace)."""
    metrics: dict[str, float]
    collapse: str | None = None
    """What has gone wrong, at the step when collapse is first seen."""


class Referee:
    """Takes groups of completions, and gives their rewards, advantages and metrics.

    With several processes, give each one's referee all the groups. They then hold the same state.

    Args:
        estimator: From `get_estimator`, or any object with a method `table(samples)`. By default
            "aqp", or "euclidean" for the calibration game.
        game: A built-in game's name, or a subclass of `Game`. Its own settings are `options`.
        mode: "unbiased", or "paper", in which the KL term is left to the caller's loss.
        reader: How answers are found and compared: an `AnswerReader`, or an answer function.
        kl_weight: By default the game's. Above 0, each trace needs its `log_ratio`.
        terms: Rewards to add, by name or class. Each has a weight, or a mapping of `weight` and
            its options.
        for_group_mean: Give rewards for a trainer that subtracts each group's mean, as
            `game_reward` does.
        **settings: Any other field of `alft.configs.objective.Objective`.
    """

    def __init__(
        self,
        estimator: HasTable | None = None,
        game: str | type[Game] = "coherence",
        mode: str = "unbiased",
        *,
        reader: AnswerReader | Callable[..., Any] | None = None,
        options: Mapping[str, Any] | None = None,
        kl_weight: float | None = None,
        terms: Mapping[Any, Any] | None = None,
        for_group_mean: bool = False,
        **settings: Any,
    ) -> None:
        plugins.require_options("Referee", Objective, settings)
        named: dict[str, Any] = {"game": game, "mode": mode, "beta": kl_weight}
        named |= {"game_options": options, "reward_terms": terms}
        self.objective = objective = Objective(**named | settings)
        self.paraphrases = objective.paraphrases
        self.reader = reader if isinstance(reader, AnswerReader) else AnswerReader(function=reader)
        self.label_column = objective.label_column
        kind = find_game(game)
        default = "euclidean" if kind.counting == "calibration" else "aqp"
        source = get_estimator(default) if estimator is None else as_estimator(estimator)
        self._is_kl_weight_given = objective.beta is not None
        if objective.beta is None:
            objective.beta = default_kl_weight(game, objective.reward_scale, source)
        self.kl_weight = objective.beta
        self.tables = RecordedTables(source) if source.has_table else None
        self.voters = Voters(objective.refresh_voters) if objective.voters != "own" else None
        self.checker = Checker(objective.checker) if objective.checker else None
        asked, by_labels = objective.similarity, objective.among == "right"
        self.similarity = Similarity(asked, by_labels) if asked else None

        counting = kind.counting or "coherence"
        self.rules = Rules(objective, self.tables or source, counting, for_group_mean)
        if self.similarity:
            self.rules.require_soft_counts("A similarity")
        self.game = self._build_game(kind)
        self.terms: dict[str, tuple[float, Term]] = {}
        for name, weight, own in objective.terms():
            title = plugins.name_of(name)
            term = plugins.build(f"The term {title}", plugins.find("term", name, TERMS, Term), own)
            self.terms |= {title: (weight, term)} if weight else {}
        if "commonness" in self.terms and not self.game.answers_vary_by_prompt:
            raise InputError(
                f"A commonness penalty would pull game={game} away from its own aim. Leave it at 0."
            )
        self.average = RunningAverage(self.rules)
        self.guard = CollapseGuard()
        self.steps = 0
        """The training rounds so far, unless `judge` is told the step."""

    def prepare(
        self, group_size: int, held_out_size: int | None = None, warns: bool = True
    ) -> None:
        """Solve the tables now, so that any refusal comes before training."""
        if not self.tables:
            ids = torch.zeros(1, group_size, dtype=torch.long)
            count_rewards(self.rules, Answers(ids, correct=ids == 0))
        elif self.voters:
            self.rules.table(group_size)
            if warns:
                warn_if_too_noisy(self.tables, group_size, self.objective.mode, voted=True)
        else:
            others = held_out_size if (held_out_size or 0) <= MAX_SAMPLES else None
            prepare_tables(self.tables, self.objective.mode, group_size, others, warns)
            if warns:
                self.game.check_table(group_size)
        self.objective.refuse_unsafe(mistakes.unsafe(self.game, self.terms, group_size))
        if warns:
            mistakes.warn_if_rarity_outranks_labels(self.rules, self.terms, group_size)

    def describe(self) -> str:
        """The objective, in a sentence."""
        objective, estimator = self.objective, self.rules.estimator
        game = f"the {plugins.name_of(objective.game)} game"
        if objective.among != "all":
            game += f" among {objective.among} answers"
        if self.game.counting and estimator.needs_labels:
            game = f"{estimator.name}, from the labels alone, in {objective.mode} mode"
        elif self.game.counting:
            voters = " of reference voters" if self.voters else ""
            game += f", by {estimator.name}{voters} in {objective.mode} mode"
        if self.similarity:
            game += f", counting by {plugins.name_of(objective.similarity)}"
        parts = [f"{game}, with weight {objective.reward_scale:g}"]
        parts += [f"{name}, with weight {weight:g}" for name, (weight, _) in self.terms.items()]
        kl = f"The KL weight is {self.kl_weight:g}." if self.kl_weight else "There is no KL term."
        return f"The reward is {', plus '.join(parts)}. {kl}"

    @property
    def keeps_likeliest_answers(self) -> bool:
        """Whether the optimum has the same likeliest answer to each prompt as the start has."""
        others = self.rules.needs_labels, self.terms, self.similarity, self.paraphrases
        return self.rules.game == "coherence" and not (self.game.has_own_rewards or any(others))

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
        labelled += filter(None, [self.rules.needs_every_label])
        if labelled and self.label_column not in columns and not self.checker:
            raise InputError(
                f"The {labelled[0]} reward needs labels in a column {self.label_column!r} or a "
                f"checker, and the training data has only {list(columns)}."
            )

    def require_labels(self, groups: Sequence[Group]) -> None:
        """Refuse a first batch in which a reward for right answers could never be given."""
        if any(group.is_labelled for group in groups):
            return
        fault = f"No prompt of the first batch has a label: {self.label_column!r} is None or NaN."
        if self.rules.needs_labels:
            raise InputError(fault)
        if any(term.needs_labels for _, term in self.terms.values()):
            warn(fault)  # That reward may be meant for only a few of the prompts.

    def check_rows(self, rows: Iterable[Mapping[str, Any]], name: str = "training") -> None:
        """Refuse the first row that the game cannot be played on."""
        needs_label = name == "training" and not self.checker and self.rules.needs_every_label
        for number, row in enumerate(rows if self.columns or needs_label else (), 1):
            with faults_in(f"Row {number} of the {name} data"):
                self.wordings(row)
                for column, read in self.game.columns.items():
                    read(row.get(column))
                label = row.get(self.label_column)
                if needs_label and (label in (None, "", []) or label != label):
                    raise InputError(f"It has no label, which {needs_label} needs.")

    def check(self, traces: Sequence[Trace], rows: Sequence[Mapping[str, Any]]) -> None:
        """Run any checker on many traces at once. `group` runs it on those that it has not seen."""
        if self.checker:
            self.checker.mark(traces, rows)

    def group(self, row: Mapping[str, Any], traces: Sequence[Trace | str]) -> Group:
        """Read one prompt's completions into a group for `judge`.

        Args:
            row: The prompt's row of the data: `prompt`, and any label or other column.
            traces: Its K completions. A text is read as a finished one. For one that the length
                limit cut off, pass `referee.reader.trace(text, finished=False)`.
        """
        texts = [trace for trace in traces if isinstance(trace, str)]
        fresh = iter(self.reader.traces(texts, rows=[row] * len(texts)))
        read = [next(fresh) if isinstance(trace, str) else trace for trace in traces]
        group = Group(row.get("prompt"), read, row=KeptRow(row))
        self.reader.set_label(group, row.get(self.label_column))
        self._mark(group, read)
        group.paraphrases = self.wordings(row)[1:]
        group.votes = self.voters.votes(group.wordings) if self.voters else None
        # Votes and targets are kept by bare keys, and a new unit is no new right answer.
        by_keys = self.rules.game in ("target", "calibration") or self.objective.among == "right"
        if not (by_keys or self.voters or self.similarity):
            self.reader.part_by_unit(group)
        self.game.prepare(group)
        return group

    def add_greedy(self, group: Group, traces: list[Trace]) -> None:
        """Give a held-out group the greedy trace of each of its wordings."""
        self._mark(group, traces)
        group.greedy, *group.greedy_paraphrased = traces

    def judge(
        self,
        groups: Sequence[Group],
        extra_rewards: Tensor | None = None,
        *,
        training: bool = True,
        step: int | None = None,
    ) -> Verdict:
        """Reward a batch, and set each trace's `advantage`.

        Args:
            groups: From `group`, all with K traces.
            extra_rewards: [groups, K]. Each must depend on its own trace alone.
            training: If False, no state changes.
            step: The number of this step, for the collapse guard. By default calls are counted.
        """
        round = Round(groups, training)
        if self.similarity:
            self.similarity.mark(groups)
        of_terms = torch.zeros(round.ids.shape)
        for weight, term in self.terms.values():
            of_terms = of_terms + weight * asking.checked_rewards(term, round)
        extra = of_terms
        if extra_rewards is not None:
            require_shape("extra_rewards", extra_rewards, round.ids)
            extra = extra + extra_rewards.detach().cpu()

        if self._can_reward(round):
            rewards, found = self._rewards_and_advantages(round, extra)
            verdict = Verdict(rewards + of_terms, found, summarise(groups))
        else:
            verdict = Verdict(torch.zeros_like(extra), torch.zeros_like(extra), summarise(groups))
        for group, row in zip(groups, verdict.advantages.tolist(), strict=True):
            for trace, advantage in zip(group.traces, row, strict=True):
                trace.advantage = advantage
        if training:
            verdict.collapse = self._observe(round, step)
            verdict.metrics |= self.guard.metrics
        return verdict

    def _rewards_and_advantages(self, round: Round, extra: Tensor) -> tuple[Tensor, Tensor]:
        """Collect what the equations in advantages.py take."""
        objective, game = self.objective, self.game
        rewards = asking.game_rewards(game, round)
        of_siblings = log_ratios = history = None
        if objective.mode == "unbiased":
            of_siblings = asking.game_sibling_rewards(game, round)
        if objective.mode == "unbiased" and self.kl_weight:
            if all(t.log_ratio is not None for group in round.groups for t in group.traces):
                log_ratios = round.each(lambda _, trace: trace.log_ratio)
            elif self._is_kl_weight_given or (round.training and self.steps):
                # Until the first update every ratio is 0, so texts alone will do for a first look.
                raise InputError(
                    f"kl_weight={self.kl_weight:g} needs each trace's log_ratio. Set those, or "
                    "pass kl_weight=0 if your loss has a KL term of its own."
                )
        if objective.average_rate < 1 and round.training:
            history = self.average.history(round)
        found = advantages(objective, rewards, of_siblings, extra, log_ratios, history)

        needs_pairs = game.has_own_rewards or (self.tables and round.agreement is not None)
        if self.rules.for_group_mean and needs_pairs and of_siblings is not None:
            rewards = pairwise_rewards(rewards, of_siblings)
        return rewards, found

    def _observe(self, round: Round, step: int | None) -> str | None:
        """Update all state from a training batch. Returns the report of a new collapse."""
        for name, (_, term) in self.terms.items():
            if self.steps == 0 and name not in TERMS:
                self.objective.refuse_bias(asking.term_faults(term, round))
        self.steps = self.steps + 1 if step is None else step
        self.average.observe(round)
        for part in self._parts.values():
            part.observe(round)
        is_watched = self.game.answers_vary_by_prompt
        by_labels = self.rules.needs_labels
        if is_watched and self.guard.observe(round.groups, self.steps, self.similarity, by_labels):
            return self.guard.report()
        return None

    def note_own_rewards(self, groups: Sequence[Group]) -> None:
        """For held-out groups' metrics, ask the user's own similarity, game and terms."""
        if self.similarity:
            self.similarity.mark(groups)
            self.similarity.mark_top_answer(groups)
        terms = [term for name, (_, term) in self.terms.items() if name not in TERMS]
        if not groups or not (terms or self.game.has_own_rewards):
            return
        round = Round(groups, training=False)
        named = {type(term).__name__: asking.checked_rewards(term, round) for term in terms}
        if self.game.has_own_rewards and self._can_reward(round):
            named[type(self.game).__name__] = asking.game_rewards(self.game, round)
        for name, rewards in named.items():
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
            "target": self.average.state(),  # The paper calls the running average a target.
            "parts": {name: part.state() for name, part in self._parts.items()},
        }
        storage.write_json(Path(folder, saved_state.FILE), state, saved_state.VERSION)
        if self.tables:
            self.tables.save(Path(folder, "tables.json"))

    def load(self, folder: str | Path) -> None:
        """Go on from the state that `save` wrote into this folder."""
        state = saved_state.read_state(folder, self.reader)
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
        parts = {name: self._parts[name].state() for name in own}
        if any(parts.values()):
            storage.write_json(
                Path(folder, saved_state.FILE), {"parts": parts}, saved_state.VERSION
            )

    def load_own_parts(self, folder: str | Path) -> None:
        """Only the state of the game and its terms, on which their held-out rewards may depend."""
        state = storage.read_json(Path(folder, saved_state.FILE), saved_state.VERSION)
        saved = state.get("parts", {})
        for name, part in self._parts.items():
            if isinstance(part, Game | Term) and saved.get(name) is not None:
                part.restore(saved[name])

    def _mark(self, group: Group, traces: list[Trace]) -> None:
        self.check(traces, [group.row] * len(traces))
        # Otherwise a label-free game would count by the labels.
        if self.objective.among == "right":
            for trace in traces:
                listed = group.accepted_keys.get(trace.key or "", trace.key)
                trace.key = group.right_key(trace) or listed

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
        if game.has_own_rewards and self.objective.average_rate < 1:
            raise InputError(
                f"{title} has rewards of its own, and an average_rate below 1 needs a table's."
            )
        return game

    @property
    def _parts(self) -> dict[str, Part]:
        terms = {f"terms.{name}": term for name, (_, term) in self.terms.items()}
        return {"game": self.game, **terms, **({"voters": self.voters} if self.voters else {})}

    def _can_reward(self, round: Round) -> bool:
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


def find_game(name: Any) -> type[Game]:
    return plugins.find("game", name, GAMES, Game)
