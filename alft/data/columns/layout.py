"""Which column of a table holds what."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from string import ascii_lowercase
from typing import Any

from alft.configs import templates
from alft.configs.data_settings import Source
from alft.data import chats
from alft.data.columns.labels import answers_in
from alft.data.columns.table import Table, is_empty
from alft.data.formats.files import bare_name, plain_name
from alft.errors import InputError

# A name from a later tuple counts only where the file has nothing under an earlier one.
PROMPT_NAMES = (
    ("prompt", "question", "problem", "messages"),
    ("conversations", "conversation", "question.stem"),
    ("instruction",),
    ("input", "query", "text", "prompts", "questions", "problems"),
)
LABEL_NAMES = (
    ("answer", "final_answer", "gold", "gold_answer", "ground_truth", "correct_answer"),
    ("reward_model.ground_truth",),
    ("answer_key", "answer_idx", "answer_index", "correct_option", "cop", "gt", "gt_answer"),
    ("label", "target", "reference", "expected", "expected_answer", "answers"),
    ("correct", "reference_answer", "golden_answers", "targets"),
)
SOLUTION_NAMES = (("solution", "output", "response"), ("solutions", "completion"))
CONTEXT_NAMES = ("context", "passage", "body", "paragraph", "article", "story")
SYSTEM_NAMES = ("system", "system_prompt", "system_message")
OPTION_NAMES = ("choices", "options", "answer_choices", "endings", "question.choices")
SCORES = "target_scores"
"""BIG-bench's mapping from each option to its score, which gives both the options and the label."""
KNOWN_NAMES = frozenset(
    name for names in (*PROMPT_NAMES, *LABEL_NAMES, *SOLUTION_NAMES) for name in names
)

# Where a label is itself a mapping: verl's, SQuAD's and TriviaQA's.
_INSIDE_A_LABEL = (*LABEL_NAMES[0], "target", "text", "value")
_ONE_OPTION = re.compile(r"(option|choice|answer|ending|op)?([a-z]|\d\d?)")
_RUNS = (list(ascii_lowercase), list(map(str, range(27))), list(map(str, range(1, 27))))


@dataclass
class Layout:
    """The columns for each role. Where a role has several, a row's first filled cell is read."""

    prompt: list[str] = field(default_factory=list)
    template: dict[str, str] = field(default_factory=dict)
    """The column for each name in data.question."""
    system: list[str] = field(default_factory=list)
    context: list[str] = field(default_factory=list)
    """Goes before the question."""
    input: list[str] = field(default_factory=list)
    """Goes after it, as in Alpaca."""
    options: list[str] = field(default_factory=list)
    """One column that lists them, or a column for each."""
    label: list[str] = field(default_factory=list)
    aliases: list[str] = field(default_factory=list)
    """Other spellings of the label."""
    solution: list[str] = field(default_factory=list)
    others: dict[str, str] = field(default_factory=dict)
    """The column for each name that a game or a reward function reads."""

    @property
    def roles(self) -> dict[str, list[str]]:
        roles = {
            "system": self.system,
            "context": self.context,
            "prompt": [*self.prompt, *self.template.values(), *self.input],
            "options": self.options,
            "label": self.label,
            "aliases": self.aliases,
        }
        roles |= {name: [column] for name, column in self.others.items() if name not in roles}
        return {role: columns for role, columns in roles.items() if columns}

    @property
    def taken(self) -> list[str]:
        return [*self.others.values(), *(name for names in self.roles.values() for name in names)]


def find_layout(table: Table, source: Source, others: dict[str, str]) -> Layout:
    layout = Layout(others=others)
    named_label = source.label_column and table.named("label_column", source.label_column)

    def free(role: str, names: Sequence[str]) -> list[str]:
        if role in source.columns:
            return [table.named(f"columns.{role}", source.columns[role])]
        taken = [*layout.prompt, *layout.template.values(), *filter(None, [named_label])]
        return list(filter(table.is_filled, table.among(names, taken)))

    if source.question is not None:
        names = templates.names_in(source.question)
        layout.template = {name: table.named("question", name) for name in names}
    elif source.prompt_column is not None:
        layout.prompt = [table.named("prompt_column", source.prompt_column)]
    else:
        layout.prompt = _prompt_columns(table)
    if source.question is None:
        layout.context = free("context", CONTEXT_NAMES)
        if "instruction" in map(bare_name, layout.prompt):
            layout.input = free("input", ["input"])
    layout.system = _agreeing(table, "columns.system", free("system", SYSTEM_NAMES), str)
    layout.options = option_columns(table, source, [*layout.taken, *filter(None, [named_label])])
    passed_on = [column for name, column in others.items() if name in source.keep_columns]
    taken = [column for column in layout.taken if column not in passed_on]
    layout.label = [named_label] if named_label else label_columns(table, taken, layout.options)
    if not layout.label and len(layout.prompt) > 1:  # The twin that is a chat may hold a reply.
        layout.prompt.sort(key=lambda name: not any(map(_has_last_turn, table[name])))
    layout.solution = table.among(["solution"])[:1] or layout.label
    return layout


def paraphrased_name(layout: Layout, source: Source) -> str:
    """The name in data.question for which a paraphrase stands."""
    names = [name for name, column in layout.template.items() if [column] != layout.options]
    named = source.columns.get("paraphrased")
    for tier in [[named]] if named else (names, *PROMPT_NAMES):
        if len(found := [n for n in names if bare_name(n) in map(bare_name, tier)]) == 1:
            return found[0]
    raise InputError(
        f"data.question joins {names}, and a paraphrase stands for one of those. Name it with "
        "data.columns.paraphrased."
    )


def option_columns(table: Table, source: Source, taken: Collection[str] = ()) -> list[str]:
    if "options" in source.columns:
        return [table.named("columns.options", source.columns["options"])]
    listing = list(filter(table.is_filled, table.among(OPTION_NAMES)))
    listing = listing or list(filter(table.is_filled, table.among([SCORES])))
    return _agreeing(table, "columns.options", listing, str)[:1] or _one_for_each(table, taken)


def option_key(column: str) -> str:
    """Such as "b" for option_B, and "12" for option12."""
    return re.findall(r"\d\d?$|.$", bare_name(column))[0]


def is_past_j(column: str) -> bool:
    """Whether it would be an eleventh option or a later one, as few columns are."""
    return len(key := option_key(column)) > 1 or key > "j"


def alias_columns(table: Table, labels: Sequence[str]) -> list[str]:
    """Such as TriviaQA's answer.aliases beside answer.value, and MuSiQue's answer_aliases."""
    if not labels:
        return []
    beside = f"{labels[0].rpartition('.')[0]}.aliases".removeprefix(".")
    return list(filter(table.is_filled, table.among([beside, f"{labels[0]}_aliases"], labels)))[:1]


def label_columns(table: Table, taken: Collection[str], options: Collection[str] = ()) -> list[str]:
    """The best-named column that holds labels, then any that agree with it and fill its gaps."""
    if SCORES in map(plain_name, options):
        return list(options)
    nested = [
        name
        for name in table.outside(taken)
        if "." in name and bare_name(name.rpartition(".")[2]) in map(bare_name, LABEL_NAMES[0])
    ]
    bare = [*(table.among(names, taken) for names in LABEL_NAMES), nested]
    worked = [table.among(names, taken) for names in SOLUTION_NAMES]
    of_samples = bool(table.among(["completions"]))

    def holds_labels(name: str) -> bool:
        if bare_name(name) == "correct" and not options:  # It may be a grader's verdict.
            verdicts = {"", "none", "true", "false", "0", "1"}
            return any(str(cell).lower() not in verdicts for cell in table[name])
        return table.is_filled(name) and not (of_samples and bare_name(name) == "answers")

    tiers = [[_inside(table, n) for n in tier if holds_labels(n)] for tier in (*bare, *worked)]
    best = next(filter(None, tiers), [])
    found = _agreeing(table, "label_column", list(dict.fromkeys(best)), answers_in)
    if found and any(map(is_empty, table[found[0]])):
        spare = dict.fromkeys(n for tier in tiers[: len(bare)] for n in tier if n not in found)
        found += [n for n in spare if not _first_difference(table, found[0], n, answers_in)]
    return found


def _prompt_columns(table: Table) -> list[str]:
    def holds_prompts(name: str) -> bool:
        return table.is_filled(name) and not table.among([f"{name}.stem"])

    for names in PROMPT_NAMES:
        if found := list(filter(holds_prompts, table.among(names))):
            return _agreeing(table, "prompt_column", found, _question)
    if empty := table.among([name for names in PROMPT_NAMES for name in names]):
        return empty[:1]
    raise InputError(
        f"{table.rows[0].place}: none of the columns {table.columns} is known to hold prompts. "
        "Name it with data.prompt_column, or build it with data.question."
    )


def _question(cell: Any) -> str:
    prompt = chats.read_prompt(cell)
    texts = [prompt] if isinstance(prompt, str) else [m["content"] for m in chats.asked(prompt)]
    return " ".join(" ".join(texts).split())


def _has_last_turn(cell: Any) -> bool:
    try:
        return not is_empty(cell) and chats.is_started(chats.read_prompt(cell))
    except InputError:  # It is refused when it is read, with its place.
        return False


def _inside(table: Table, name: str) -> str:
    inner = table.among([f"{name}.{last}" for last in _INSIDE_A_LABEL])
    return next((_inside(table, field) for field in inner if table.is_filled(field)), name)


def _one_for_each(table: Table, taken: Collection[str]) -> list[str]:
    """Such as A, B, C and D, or option1 and option2."""
    families: dict[str | None, list[str]] = {}
    for name in sorted(set(table.outside(taken)) & set(table.columns), key=bare_name):
        if match := _ONE_OPTION.fullmatch(bare_name(name)):
            families.setdefault(match[1], []).append(name)
    for stem, family in families.items():
        named = {option_key(name): name for name in family}
        keys = max((list(takewhile(named.__contains__, run)) for run in _RUNS), key=len)
        names = [named[key] for key in keys]
        if len(keys) < 2 or not all(is_past_j(name) for name in family if name not in names):
            continue
        # Bare a and b are as likely to be the terms of a sum, and answer1 one of several labels.
        is_named = stem in ("option", "choice", "ending")
        is_lettered = _are_labels(table, keys, names) or (
            len(keys) > 2 and (stem is not None or "".join(names).isupper())
        )
        if is_named or (is_lettered and keys[0] == "a"):
            return names
    return []


def _are_labels(table: Table, keys: list[str], options: list[str]) -> bool:
    """Whether some other column holds nothing but these letters."""
    columns = (table[name] for name in table.columns if name not in options)
    return any({str(cell).strip().lower() for cell in cells} <= set(keys) for cells in columns)


def _agreeing(
    table: Table, setting: str, names: list[str], content: Callable[[Any], Any]
) -> list[str]:
    for name in names[1:]:
        if place := _first_difference(table, names[0], name, content):
            raise table.ambiguous(setting, names[0], name, place)
    return names


def _first_difference(
    table: Table, first: str, second: str, content: Callable[[Any], Any]
) -> str | None:
    for row, one, other in zip(table.rows, table[first], table[second], strict=True):
        try:
            if not (is_empty(one) or is_empty(other) or content(one) == content(other)):
                return row.place
        except InputError:
            return row.place
    return None
