"""From a prompt to the text and the tokens that a model is given.

The length check, `alft data` and the trainer all come here, so that they cannot disagree.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from jinja2 import TemplateError

from alft.answers import thoughts
from alft.data import chats
from alft.data.chats import Chat, Prompt
from alft.errors import InputError

_STAND_IN, _THOUGHT, _REPLY = "What is asked here?", "This is thought.", "This is said."
_LAST_TAG = re.compile(r"(?:<[^<>]+>|\[[^\[\]]+\])\s*$")


class Renderer:
    """Turns prompts into text and tokens.

    Args:
        options: Further arguments of the chat template, such as enable_thinking.
        may_drop_turns: Accept a template that leaves out a turn, such as the system prompt.
    """

    def __init__(
        self, tokenizer: Any, options: Mapping[str, Any] | None = None, may_drop_turns: bool = False
    ) -> None:
        self.tokenizer, self.options = tokenizer, dict(options or {})
        self.may_drop_turns = may_drop_turns
        self._checked: set[tuple[tuple[str, bool], ...]] = set()

    def text(self, prompt: Prompt) -> str:
        if isinstance(prompt, str):
            return prompt
        self.check(prompt)
        started = chats.started_turn(prompt)
        if not started:
            return self._apply(prompt[:-1] if started == "" else prompt, add_generation_prompt=True)
        if not started.lstrip().startswith(tuple(thoughts.MARKS)):
            return self._apply(prompt, continue_final_message=True)
        # Templates take a message's thought for a finished one, and close or drop it.
        question = chats.asked(prompt)
        own_thought = thoughts.from_first_mark(self._reply_opening(question))
        return self._apply(question, add_generation_prompt=True).removesuffix(own_thought) + started

    def check(self, chat: Chat) -> None:
        """Refuse a template that leaves out the question or another turn.

        Templates may trim or escape a text, so each order of roles is tried with stand-ins.
        """
        chat = chats.asked(chat)
        shape = tuple((message["role"], bool(message.get("tool_calls"))) for message in chat)
        if shape in self._checked:
            return
        self._apply(chat, add_generation_prompt=True)  # So that a refusal quotes the real prompt.
        probe, due = [], dict[str, str]()
        for n, message in enumerate(chat):
            if calls := message.get("tool_calls"):  # Many templates show these and no text.
                due |= {call.get("function", call)["name"]: "tool calls" for call in calls}
            else:
                message = {**message, "content": f"Text {n} is here."}
                due[message["content"]] = f"{message['role']} messages"
            probe.append(message)
        text = self._apply(probe, add_generation_prompt=True)
        lost = sorted({part for stand_in, part in due.items() if stand_in not in text})
        if chat and chat[-1]["role"] == "user" and probe[-1]["content"] not in text:
            raise InputError(
                f"The model's chat template leaves the question out of {chat!r:.120}, so the model "
                "would never see it. Give the tokenizer another template, or set data.chat=false."
            )
        if lost and not self.may_drop_turns:
            raise InputError(
                f"The model's chat template leaves out {' and '.join(lost)}, so the model would "
                "never see them. Write them into the user's message, or use another template. To "
                "go on without them, set allow_unsafe=true."
            )
        self._checked.add(shape)

    def tokens(self, prompts: Sequence[Prompt]) -> list[list[int]]:
        """A chat template writes its own BOS, and so has whoever rendered a text with one."""
        bos = self.tokenizer.bos_token
        rows: list[list[int]] = []
        for number, prompt in enumerate(prompts):
            if number and prompt == prompts[number - 1]:  # A group's traces stand side by side.
                rows.append(list(rows[-1]))
                continue
            is_bare = isinstance(prompt, str) and not (bos and prompt.startswith(bos))
            encoded = self.tokenizer(self.text(prompt), add_special_tokens=is_bare, verbose=False)
            rows.append(encoded["input_ids"])
        return rows

    def longest(self, prompts: Sequence[Prompt]) -> int:
        """In tokens."""
        return max(map(len, self.tokens(prompts)))

    def said_so_far(self, prompt: Prompt, marks: Sequence[str] | None = None) -> str:
        """The part of the reply that the prompt holds: an open thought, or a started turn.

        `marks` are the model's own, where they are not among the known ones.
        """
        if isinstance(prompt, str) or not (started := chats.started_turn(prompt)):
            text = prompt if isinstance(prompt, str) else self._reply_opening(chats.asked(prompt))
            return thoughts.open_thought(thoughts.renamed(text, marks))
        # Some templates open a thought before a started turn too.
        blank = [*chats.asked(prompt)[:-1], {"role": "user", "content": _STAND_IN}, prompt[-1]]
        turn = self.text(blank).rpartition(_STAND_IN)[2]
        turn, started = thoughts.renamed(turn, marks), thoughts.renamed(started, marks)
        return max(thoughts.open_thought(turn), started, key=len)

    def thought_marks(self) -> tuple[str, str] | None:
        """What the chat template or the vocabulary puts around a thought, unless that is known."""
        found = None
        if self.tokenizer.chat_template:
            with suppress(InputError):
                found = self._marks_in_template()
        found = found or thoughts.pair_among(self.tokenizer.get_added_vocab())
        is_known = found and any(a in found[0] or b == found[1] for a, b in thoughts.MARKS.items())
        return None if is_known else found

    def is_rendered(self, prompt: Prompt) -> bool:
        """Whether a text opens as this model's chats do, and so has been through the template."""
        return isinstance(prompt, str) and prompt.startswith(self._chat_openings)

    @cached_property
    def own_words(self) -> str:
        """What the template puts before a lone question, such as a default system message."""
        return self.text([{"role": "user", "content": _STAND_IN}]).partition(_STAND_IN)[0]

    @cached_property
    def _takes_only_parts(self) -> bool:
        """The templates of SmolVLM and Idefics pass over any content that is a plain text."""

        def shows(content: Any) -> bool:
            with suppress(InputError):
                return _STAND_IN in self._render([{"role": "user", "content": content}])
            return False

        return not shows(_STAND_IN) and shows([{"type": "text", "text": _STAND_IN}])

    @cached_property
    def _chat_openings(self) -> tuple[str, ...]:
        marks = [self.tokenizer.bos_token]
        if self.tokenizer.chat_template:
            sample = self.text([{"role": "user", "content": "?"}])
            added = self.tokenizer.get_added_vocab()
            marks += [mark for mark in added if mark in sample and mark not in thoughts.MARKS]
        return tuple(mark for mark in marks if mark and len(mark.strip()) > 2)

    def _marks_in_template(self) -> tuple[str, str] | None:
        question = [{"role": "user", "content": _STAND_IN}]
        fields = dict.fromkeys(("reasoning_content", "reasoning", "thinking"), _THOUGHT)
        turn = self._apply([*question, {"role": "assistant", "content": _REPLY, **fields}])
        before, _, rest = turn.rpartition(_STAND_IN)[2].partition(_THOUGHT)
        closing, has_reply, _ = rest.partition(_REPLY)
        prompted = self._reply_opening(question).rstrip()
        opening = before.removeprefix(prompted) if before.startswith(prompted) else ""
        if not opening.strip() and (tag := _LAST_TAG.search(before)):  # The prompt may open it.
            opening = tag[0]
        is_pair = has_reply and opening.strip() and closing.strip()
        return (opening.strip(), closing.strip()) if is_pair else None

    def _reply_opening(self, chat: Chat) -> str:
        """All that the template puts after the last question, where a mark is no quotation."""
        blank = [*chat[:-1], {**chat[-1], "content": _STAND_IN}]
        return self._apply(blank, add_generation_prompt=True).rpartition(_STAND_IN)[2]

    def _apply(self, chat: Chat, **ending: bool) -> str:
        chat = [chats.for_template(message, self._takes_only_parts) for message in chat]
        if any("tool_calls" in message for message in chat):
            with suppress(InputError):  # DeepSeek's templates take a call's arguments only as text.
                return self._render(list(map(chats.with_parsed_arguments, chat)), **ending)
        return self._render(chat, **ending)

    def _render(self, chat: Chat, **ending: bool) -> str:
        try:
            return str(
                self.tokenizer.apply_chat_template(chat, tokenize=False, **self.options | ending)
            )
        except (TemplateError, ValueError, TypeError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"The model's chat template refuses the prompt {chat!r:.120}: {reason:.200}"
            ) from error
