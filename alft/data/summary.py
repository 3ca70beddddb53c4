"""What was read and what will be used, in a few lines."""

from alft.data.examples import Example, Sheet
from alft.data.formats.files import bare_name
from alft.data.paraphrases import COLUMN as PARAPHRASES
from alft.data.prompting import HELD_OUT, TRAIN, BuiltPrompts
from alft.data.sources import Splits

_MOST_NAMES = 3


def summary(splits: Splits, prompts: BuiltPrompts) -> str:
    alike: dict[str, list[Sheet]] = {}
    for one in splits.sheets:
        alike.setdefault(_columns(one), []).append(one)
    lines = [f"Read {_names(sheets)}{columns}" for columns, sheets in alike.items()]
    if any(bare_name(name) == PARAPHRASES for sheet in splits.sheets for name in sheet.left):
        lines.append("To use the paraphrases, set trainer.paraphrases=true.")
    if sheet := next((sheet for sheet in splits.sheets if sheet.target), None):
        lines.append(f"The first row's target is read as {sheet.target}.")
    whole = {TRAIN: splits.train, HELD_OUT: splits.held_out, **splits.sets}
    for name, examples in prompts.used.items():
        title = {TRAIN: "Training", HELD_OUT: "Held out"}.get(name, f"Held out, {name}")
        lines.append(f"{title}: {_count(examples, len(whole[name]))}")
    return "\n".join(lines)


def _names(sheets: list[Sheet]) -> str:
    names = [f"{sheet.name} ({_counted(len(sheet.examples), 'row')})" for sheet in sheets]
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def _columns(sheet: Sheet) -> str:
    if not sheet.taken:  # The built-in task has no columns.
        return ""
    roles = sheet.taken | {"label": sheet.taken.get("label", [])}
    roles |= {"left unused": sheet.left} if sheet.left else {}
    none = "none (to name them, set data.label_column)"
    return "".join(
        f"\n  {role}: {', '.join(map(repr, names)) or none}" for role, names in roles.items()
    )


def _count(examples: list[Example], available: int) -> str:
    labelled = sum(example.answer is not None for example in examples)
    share = f"{len(examples):,} of " * (len(examples) < available) + _counted(available, "prompt")
    return f"{share}, {labelled:,} with labels"


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
