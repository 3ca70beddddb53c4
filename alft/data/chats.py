"""Chats as files hold them, and whether an assistant's last turn is a reply or only its start."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from alft.answers.reader import answer_in_label
from alft.data.cells import parse_cell
from alft.errors import InputError

Chat = list[dict[str, Any]]
Prompt = str | Chat

_ROLES = {"human": "user", "gpt": "assistant", "model": "assistant", "bot": "assistant"}
_SPELT_CHAT = re.compile(r"""\s*\[\s*\{.*["'](role|from)["']\s*:""", re.DOTALL)


def read_prompt(cell: Any) -> Prompt:
    """Text, or messages with `role` and `content`, whether they came so or as ShareGPT's turns."""
    if isinstance(cell, str) and _SPELT_CHAT.match(cell):
        cell = parse_cell(cell)
    if isinstance(cell, str):
        return cell
    if not isinstance(cell, list):
        raise InputError(f"{cell!r:.60} is not text. Name a field of it, or build data.question.")
    chat = list(map(read_message, cell))
    if is_started(chat) and not chat[-1]["content"].strip():
        chat.pop()
    if [message["role"] for message in asked(chat)[-1:]] != ["user"]:
        raise InputError(
            "a chat must end with the user's message, or with the assistant's turn after it."
        )
    return chat


def with_label_lifted(fields: dict[str, Any]) -> dict[str, Any]:
    """A last turn with no text may hold the label, as in Open-Reasoner-Zero's files. Its fields
    become columns of the row.
    """
    for name, cell in fields.items():
        last = _without_nulls(cell[-1]) if _ends_in_a_mapping(cell) else {}
        role = last.pop("role", None) or last.pop("from", None)
        if role and last and not last.keys() & {"content", "value", "tool_calls", "function_call"}:
            return last | fields | {name: cell[:-1]}
    return fields


def _ends_in_a_mapping(cell: Any) -> bool:
    return isinstance(cell, list) and len(cell) > 1 and isinstance(cell[-1], dict)


def is_started(prompt: Prompt) -> bool:
    """Whether it is a chat that ends in a turn of the assistant's."""
    return isinstance(prompt, list) and bool(prompt) and prompt[-1].get("role") == "assistant"


def started_turn(prompt: Prompt) -> str | None:
    content = prompt[-1].get("content") if isinstance(prompt, list) and is_started(prompt) else None
    return content if isinstance(content, str) else None


def system_of(prompt: Prompt) -> str | None:
    if isinstance(prompt, list) and prompt[0]["role"] == "system":
        return prompt[0]["content"]
    return None


def asked(chat: Chat) -> Chat:
    """Up to the user's last message."""
    return chat[:-1] if is_started(chat) else chat


def last_question(prompt: Prompt) -> str:
    return prompt if isinstance(prompt, str) else asked(prompt)[-1]["content"]


def reworded(prompt: Prompt, text: str) -> Prompt:
    """With `text` in place of the last question."""
    if isinstance(prompt, str):
        return text
    last = len(asked(prompt)) - 1
    return [*prompt[:last], {**prompt[last], "content": text}, *prompt[last + 1 :]]


def are_replies(turns: Sequence[str], column: str) -> bool | None:
    """Whether a column's last turns answer their prompts, or start to. None where both could be.

    TRL's `prompt` holds no reply, and ShareGPT's `conversations` hold no mere start.
    """
    answer = any(answer_in_label(turn) not in (None, "", turn) for turn in turns)
    answer = answer or all(re.fullmatch(r"[-+$]?\d[\d.,/]*|[A-J]", turn) for turn in turns)
    if column.lower().startswith("prompt"):
        return None if answer else False
    if answer or column.lower().startswith("conversation"):
        return True
    return False if len(turns) > 1 and len(set(turns)) == 1 else None


def read_message(message: Any) -> dict[str, Any]:
    fields = message if isinstance(message, dict) else {}
    role = fields.get("role") or fields.get("from")
    content = fields.get("value") if fields.get("content") is None else fields["content"]
    calls = fields.get("tool_calls") or fields.get("function_call")
    content = "" if calls and content is None else _joined(content)
    if not (isinstance(role, str) and isinstance(content, str)):
        raise InputError(
            f'each message needs text under "role" and "content"; one is {message!r:.80}.'
        )
    role = role.strip().lower()
    found: dict[str, Any] = {"role": _ROLES.get(role, role), "content": content}
    if calls:
        calls = parse_cell(calls) if isinstance(calls, str) else calls
        found["tool_calls"] = list(map(_read_call, calls if isinstance(calls, list) else [calls]))
    if role == "tool":
        found |= {name: str(fields[name]) for name in ("tool_call_id", "name") if fields.get(name)}
    return found


def for_template(message: Mapping[str, Any], as_parts: bool) -> dict[str, Any]:
    """A message in the form that chat templates take, without the nulls that Arrow gave it."""
    found = _without_nulls(message)
    found["content"] = content = _joined(found.get("content", ""))
    if as_parts and isinstance(content, str):
        found["content"] = [{"type": "text", "text": content}]
    if calls := found.pop("tool_calls", None):
        found["tool_calls"] = list(map(_without_nulls, calls))
    return found


def with_parsed_arguments(message: dict[str, Any]) -> dict[str, Any]:
    """Most templates take the arguments of a tool call as a mapping."""
    calls = message.get("tool_calls")
    return message | {"tool_calls": list(map(_parsed_call, calls))} if calls else message


def _read_call(call: Any) -> dict[str, Any]:
    """The arguments are kept as JSON, since Arrow would give each call those of all the others."""
    function = (call.get("function") or call) if isinstance(call, dict) else None
    if not (isinstance(function, dict) and isinstance(function.get("name"), str)):
        raise InputError(f'each tool call needs its function\'s "name"; one is {call!r:.80}.')
    given = function.get("arguments") or {}
    if not isinstance(given, str):
        given = _without_nulls(given) if isinstance(given, dict) else given
        given = json.dumps(given, ensure_ascii=False, default=str)
    found = {"type": "function", "function": {"name": function["name"], "arguments": given}}
    return found | ({"id": str(call["id"])} if call.get("id") else {})


def _parsed_call(call: dict[str, Any]) -> dict[str, Any]:
    with suppress(KeyError, TypeError, ValueError):  # They are parsed already, or are not JSON.
        function = call["function"]
        return call | {"function": function | {"arguments": json.loads(function["arguments"])}}
    return call


def _without_nulls(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _joined(content: Any) -> Any:
    is_text = isinstance(content, list) and all(map(_is_text_part, content))
    return "".join(part["text"] for part in content) if is_text else content


def _is_text_part(part: Any) -> bool:
    return isinstance(part, dict) and isinstance(part.get("text"), str)
