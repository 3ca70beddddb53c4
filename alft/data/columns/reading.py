"""From rows with any column names to questions and their labels."""

import json
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

from alft.configs import templates
from alft.configs.data_settings import Source
from alft.data import chats
from alft.data.chats import Prompt
from alft.data.columns import options, targets
from alft.data.columns.labels import (
    read_accepted,
    read_label,
    texts_in,
    warn_of_joined_answers,
    with_aliases,
    with_decimal_points,
    without_placeholders,
)
from alft.data.columns.layout import (
    KNOWN_NAMES,
    SCORES,
    Layout,
    alias_columns,
    find_layout,
    option_key,
    paraphrased_name,
)
from alft.data.columns.table import Table, is_empty, unpacked
from alft.data.examples import Example, Label, Readers, Sheet
from alft.data.formats.files import Row, Written, plain_name, read_rows
from alft.data.paraphrases import COLUMN as PARAPHRASES
from alft.data.paraphrases import read_paraphrases, with_prompt
from alft.data.targets import described
from alft.data.weights import is_total
from alft.errors import InputError, notice, warn

Read = TypeVar("Read")
Choices = list[list[options.Option]]
"""The options of each row."""
_LONGEST_ANSWER = 20
"""In words. A longer label is a solution whose answer was not found."""


class SheetReader:
    """Reads the parts of one source, so that its test part is read as its training part was."""

    def __init__(self, source: Source, readers: Readers | None = None) -> None:
        self.source, self.readers = source, readers or {}
        self._option_labels: str | None = None

    def rows(self, path: Path) -> list[Row]:
        source = self.source
        named = (
            source.prompt_column,
            source.label_column,
            *templates.names_in(source.question or ""),
        )
        columns = {name.partition(".")[0] for name in named if name}
        known = {*KNOWN_NAMES, *filter(None, named), *columns}
        rows = read_rows(path, known, source.encoding)
        while len(rows) > 1 and _is_total(rows[-1], rows[:-1]):
            warn(f"{rows.pop().place}: this looks like a row of totals, and is left out.")
        return rows

    def read(self, name: str, rows: Sequence[Row]) -> Sheet:
        rows = [Row(row.place, chats.with_label_lifted(row.fields)) for row in rows]
        table = Table(rows, self.source.ignore_columns)
        layout = find_layout(table, self.source, self._other_columns(table))
        examples = self._examples(table, layout)
        for row, example in zip(rows, examples, strict=True):
            _require_whole_characters(row, example)
        _report_labels(table, layout, examples)
        sheet = Sheet(name, examples, layout.roles, table.left_by(layout.taken))
        has_targets = isinstance(self.readers.get(targets.COLUMN), targets.TargetColumn)
        if has_targets and (first := examples[0].others[targets.COLUMN]):
            sheet.target = described(json.loads(first))
        return sheet

    def choices(self, table: Table, columns: list[str]) -> Choices:
        if len(columns) < 2:
            are_scored = SCORES in map(plain_name, columns)
            return each(
                table, columns, options.scored_options if are_scored else options.read_options
            )
        keys = list(map(option_key, columns))
        rows = zip(*(table[column] for column in columns), strict=True)
        cells = [dict(zip(keys, row, strict=True)) for row in rows]
        return each(table, columns, options.read_options, cells)

    def labels(
        self,
        table: Table,
        columns: list[str],
        choices: Choices,
        cells: Sequence[Any] = (),
    ) -> Sequence[Label]:
        """Each row's answer. `cells` stand in for those of the columns."""
        if any(choices):
            if letters := options.marked(cells or each(table, columns, lambda cell: cell), choices):
                cells, choices = letters, [[]] * len(choices)
            return self._labels(table, columns, choices, cells)
        found = self._labels(table, columns, choices, cells)
        if aliases := self._aliases(table, columns):
            pairs = list(zip(found, table[aliases[0]], strict=True))
            return each(table, aliases, lambda pair: with_aliases(*pair), pairs)
        return found

    def _aliases(self, table: Table, labels: list[str]) -> list[str]:
        return [] if self.source.label_list == "first" else alias_columns(table, labels)

    def _labels(
        self, table: Table, columns: list[str], choices: Choices, cells: Sequence[Any]
    ) -> Sequence[Label]:
        places = [row.place for row in table.rows]
        if self.source.label_list != "any":
            read = partial(read_label, several=self.source.label_list)
            return self._tidied(each(table, columns, read, cells), places, choices)
        lists = each(table, columns, read_accepted, cells)
        warn_of_joined_answers(lists, places)
        flat = [(n, text) for n, own in enumerate(lists) for answer in own for text in answer]
        rows = [n for n, _ in flat]
        parts = [text for _, text in flat], [places[n] for n in rows], [choices[n] for n in rows]
        tidy = iter(self._tidied(*parts))  # type: ignore[arg-type]
        found = (tuple(tuple(filter(None, islice(tidy, len(a)))) for a in own) for own in lists)
        return [tuple(filter(None, answers)) or None for answers in found]

    def _tidied(
        self, found: list[str | None], places: list[str], choices: Choices
    ) -> list[str | None]:
        if any(choices):
            return self._letters(found, places, choices)
        return with_decimal_points(without_placeholders(found, places), places, self.source.decimal)

    def _examples(self, table: Table, layout: Layout) -> list[Example]:
        choices = self.choices(table, layout.options)
        examples = list(map(Example, self._questions(table, layout, choices)))
        if len(layout.template) == 1:
            parts = self._template_parts(table, layout, choices)
            for example, own in zip(examples, parts, strict=True):
                (example.cell,) = own.values()
        replies = self._take_replies(table, layout, examples)
        if any(replies) and not layout.label:
            layout.label = layout.prompt[:1]
            answers = self.labels(table, layout.label, choices, replies)
        else:
            answers = self.labels(table, layout.label, choices)
        layout.aliases = [] if any(choices) else self._aliases(table, layout.label)
        solutions = each(table, layout.solution, _first_text) if layout.solution else replies
        for example, answer, solution, listed in zip(
            examples, answers, solutions, choices, strict=True
        ):
            example.answer = answer
            # With options, the label as it was written is no worked solution.
            is_list = listed or self.source.label_list == "any"
            example.solution = None if is_list and layout.solution == layout.label else solution
        self._add_others(table, layout, examples, choices)
        _complete(table, layout, examples, choices)
        return examples

    def _other_columns(self, table: Table) -> dict[str, str]:
        found = {name: table.named("keep_columns", name) for name in self.source.keep_columns}
        for name in self.readers:
            if name in self.source.columns:
                found[name] = table.named(f"columns.{name}", self.source.columns[name])
            elif table.among([name]):
                found[name] = table.named(f"columns.{name}", name)
        return found

    def _add_others(
        self, table: Table, layout: Layout, examples: list[Example], choices: Choices
    ) -> None:
        for name in self.source.keep_columns:
            for example, cell in zip(examples, table[layout.others[name]], strict=True):
                example.others[name] = float(cell) if isinstance(cell, Written) else cell
        parts = self._template_parts(table, layout, choices) if PARAPHRASES in self.readers else []
        for name, reader in self.readers.items():
            column = layout.others.get(name)
            rows = zip(table.rows, examples, table[column], strict=True)
            for n, (row, example, cell) in enumerate(rows):
                try:
                    if name == PARAPHRASES:
                        others = self._paraphrases(cell, parts[n], layout)
                        example.paraphrases = with_prompt(example.question, others)[1:]
                    elif isinstance(reader, targets.TargetColumn):
                        example.others[name] = reader.beside(choices[n], cell, self.source)
                    else:
                        example.others[name] = reader(cell)
                except InputError as error:
                    where = f"in {column!r}" if column else f"which has no column {name!r}"
                    raise InputError(f"{row.place}, {where}: {error}") from error

    def _paraphrases(self, cell: Any, parts: dict[str, str], layout: Layout) -> list[Prompt]:
        """Under data.question, each takes the place of the column that it rewords."""
        found = read_paraphrases(cell)
        if not (found and (template := self.source.question)):
            return found
        name = paraphrased_name(layout, self.source)
        return [
            templates.filled(template, (parts | {name: w}).__getitem__) if isinstance(w, str) else w
            for w in found
        ]

    def _template_parts(
        self, table: Table, layout: Layout, choices: Choices
    ) -> list[dict[str, str]]:
        """For each row, the text of each name in data.question."""
        columns = {
            name: list(map(options.listed, choices))
            if [column] == layout.options
            else each(table, [column], partial(_text, in_a_sentence=True))
            for name, column in layout.template.items()
        }
        return [{name: texts[n] for name, texts in columns.items()} for n in range(len(choices))]

    def _questions(self, table: Table, layout: Layout, choices: Choices) -> list[Prompt]:
        questions: list[Prompt]
        if (template := self.source.question) is None:
            questions = each(table, layout.prompt, lambda c: chats.read_prompt(c) if c else "")
        else:
            questions = [
                templates.filled(template, row.__getitem__) if any(row.values()) else ""
                for row in self._template_parts(table, layout, choices)
            ]
        for row, question in zip(table.rows, questions, strict=True):
            if is_empty(chats.last_question(question)):
                column = layout.roles["prompt"][0]
                raise InputError(f"{row.place}: the prompt in {column!r} is empty.")
        return questions

    def _take_replies(
        self, table: Table, layout: Layout, examples: list[Example]
    ) -> list[str | None]:
        """Move the assistant's last turn out of each chat, unless the model is to go on from it."""
        turns = [chats.started_turn(example.question) for example in examples]
        if not any(turns):
            return turns
        column, setting = layout.prompt[0], self.source.last_turn
        found = list(filter(None, turns))
        are_replies = setting == "reply" if setting else chats.are_replies(found, column)
        if are_replies is None:
            raise InputError(
                f"{table.rows[turns.index(found[0])].place}: the chat does not end with the "
                f"user's message, but with the assistant's {found[0][-40:]!r}. Set "
                "data.last_turn=reply if that is the solution, or data.last_turn=start if the "
                "model is to go on from it."
            )
        if not are_replies:
            return [None] * len(turns)
        for example in examples:
            if isinstance(example.question, list):
                example.question = chats.asked(example.question)
        return turns

    def _letters(
        self, found: list[str | None], places: list[str], choices: Choices
    ) -> list[str | None]:
        # A test set that withholds its labels often has −1 for each.
        if set(found) <= {"-1", None}:
            return [None] * len(found)
        rows = {
            n: options.Labelled(place, label, listed)
            for n, (place, label, listed) in enumerate(zip(places, found, choices, strict=True))
            if label and listed
        }
        if not (labelled := list(rows.values())):
            return found
        form = self.source.option_labels or options.form_of_labels(labelled, self._option_labels)
        self._option_labels = form
        letters = {n: options.letter_of(row, form) for n, row in rows.items()}
        if not all(letters.values()):
            raise options.misfit(labelled, form)
        return [letters.get(n, label) for n, label in enumerate(found)]


def each(
    table: Table, columns: list[str], read: Callable[[Any], Read], cells: Sequence[Any] = ()
) -> list[Read]:
    """For each row, read the first of these columns that has a cell. A fault gains its place."""
    if not cells:
        rows = zip(*(table[column] for column in columns or [""]), strict=True)
        cells = [next((cell for cell in row if not is_empty(cell)), None) for row in rows]
    found = []
    for row, cell in zip(table.rows, cells, strict=True):
        try:
            found.append(read(cell))
        except InputError as error:
            raise InputError(f"{row.place}, in {columns[0]!r}: {error}") from error
    return found


def _is_total(row: Row, others: Sequence[Row]) -> bool:
    """A word such as Total, beside formulas or the sums, means or counts of their columns."""
    cells = {name: str(cell).strip() for name, cell in row.fields.items() if not is_empty(cell)}
    texts = list(cells.values())
    words = [text for text in texts if not re.fullmatch(r"=.*|[\W\d]+", text)]
    if not (words == texts[:1] != [] and is_total(words[0])):
        return False

    def sums_up(name: str) -> bool:
        column = [n for other in others if (n := _number(other.fields.get(name))) is not None]
        found, total = _number(cells[name]), math.fsum(column)
        totals = [total]
        if words[0].lower() != "sum":
            totals += [total / max(1, len(column)), len(others)]
        return found is None or any(math.isclose(found, n, abs_tol=0.0051) for n in totals)

    return len(row.fields) > 1 and all(map(sums_up, list(cells)[1:]))


def _number(cell: Any) -> float | None:
    try:
        return float(str(cell).strip("$€£% ").replace(",", ""))
    except ValueError:
        return None


def _complete(table: Table, layout: Layout, examples: list[Example], choices: Choices) -> None:
    """Give every wording of each question the parts that have columns of their own."""
    passages = [each(table, [column], _text) for column in layout.context]
    inputs, systems = each(table, layout.input, _text), each(table, layout.system, _text)
    for n, example in enumerate(examples):
        parts = [column[n] for column in passages], inputs[n], choices[n]
        example.question = _whole(example.question, *parts)
        if example.paraphrases:
            example.paraphrases = [_whole(wording, *parts) for wording in example.paraphrases]
        own = chats.system_of(example.question)
        if systems[n] and own not in (None, systems[n]):
            raise InputError(
                f"{table.rows[n].place}: the chat has one system prompt, and {layout.system[0]!r} "
                "has another. Leave that column out with data.ignore_columns."
            )
        example.system = systems[n] if systems[n] and own is None else None


def _whole(
    question: Prompt, passages: list[str], after: str, choices: list[options.Option]
) -> Prompt:
    text = chats.last_question(question)
    # Data that has been made ready for training often keeps the parts that it was made from.
    said = question if isinstance(question, str) else " ".join(m["content"] for m in question)
    before = [passage for passage in passages if passage not in said or len(passage.split()) < 3]
    whole = "\n\n".join(filter(None, (*before, text, after)))
    if not options.are_listed(choices, whole):
        whole = f"{whole.rstrip()}\n{options.listed(choices)}"
    return chats.reworded(question, whole)


def _text(cell: Any, in_a_sentence: bool = False) -> str:
    """A passage's paragraphs get a line each. In a sentence, numbers and words are listed."""
    items = unpacked(cell) if isinstance(cell, str) and cell.startswith(("['", '["')) else cell
    items = items if isinstance(items, list) else [items]
    if any(isinstance(item, list | dict | bytes) for item in items):
        raise InputError(
            f"{cell!r:.60} is not text. Name a field of it in data.question, or leave it out with "
            "data.ignore_columns."
        )
    texts = [str(item) for item in items if not is_empty(item)]
    if not in_a_sentence or any(len(text.split()) > 2 for text in texts):
        return "\n".join(texts)
    # With its brackets, a list of numbers reads as it does from a CSV file.
    are_numbers = isinstance(cell, list) and texts and not any(isinstance(n, str) for n in items)
    return f"[{', '.join(texts)}]" if are_numbers else ", ".join(texts)


def _first_text(cell: Any) -> str | None:
    try:
        return next(iter(texts_in(cell)), None)
    except InputError:  # A solution that is not text can only go unshown.
        return None


def _require_whole_characters(row: Row, example: Example) -> None:
    for text in (example.identity, *chain.from_iterable(example.answer or ()), example.solution):
        try:
            (text or "").encode()
        except UnicodeEncodeError as error:
            half = error.object[error.start]
            raise InputError(f"{row.place}: {half!r} is only half of a character.") from error


def _report_labels(table: Table, layout: Layout, examples: list[Example]) -> None:
    if not layout.label:
        return
    answers = [(row.place, e.first_answer) for row, e in zip(table.rows, examples, strict=True)]
    if bare := [place for place, answer in answers if answer is None]:
        notice(
            f"{len(bare)} of {len(answers)} rows have no answer in {layout.label[0]!r} (the first: "
            f"{bare[0]}). They are kept, and left out of accuracy."
        )
    prose = [
        place for place, a in answers if a and sum(map(str.isalpha, a.split())) > _LONGEST_ANSWER
    ]
    if prose:
        warn(
            f"{len(prose)} of {len(answers)} labels in {layout.label[0]!r} are prose that marks "
            f"no answer (the first: {prose[0]}), so no sample will match them. Name another column "
            "with data.label_column, or leave this one out with data.ignore_columns."
        )
