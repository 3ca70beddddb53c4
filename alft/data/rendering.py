"""From a prompt to the text and the tokens that a model is given.

The length check, `alft data` and the trainer all come here, so that they cannot disagree.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from jinja2 import TemplateError

from alft.answers import thoughts
from alft.data import chats
from alft.data.chats import Chat, Prompt
from alft.errors import InputError

_STAND_IN = "What is asked here?"


class Renderer:
    """`options` are further arguments of the chat template, such as enable_thinking."""

    def __init__(self, tokenizer: Any, options: Mapping[str, Any] | None = None) -> None:
        self.tokenizer, self.options = tokenizer, dict(options or {})

    def text(self, prompt: Prompt) -> str:
        if isinstance(prompt, str):
            return prompt
        started = chats.started_turn(prompt)
        if not started:
            return self._apply(prompt[:-1] if started == "" else prompt, add_generation_prompt=True)
        if not started.lstrip().startswith(tuple(thoughts.MARKS)):
            return self._apply(prompt, continue_final_message=True)
        # Templates take a message's thought for a finished one, and close or drop it.
        question = chats.asked(prompt)
        own_thought = thoughts.from_first_mark(self._reply_opening(question))
        return self._apply(question, add_generation_prompt=True).removesuffix(own_thought) + started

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

    def said_so_far(self, prompt: Prompt) -> str:
        """The part of the reply that the prompt holds: an open thought, or a started turn."""
        if isinstance(prompt, str):
            return thoughts.open_thought(prompt)
        if not (started := chats.started_turn(prompt)):
            return thoughts.open_thought(self._reply_opening(chats.asked(prompt)))
        # Some templates open a thought before a started turn too.
        blank = [*chats.asked(prompt)[:-1], {"role": "user", "content": _STAND_IN}, prompt[-1]]
        turn = self.text(blank).rpartition(_STAND_IN)[2]
        return max(thoughts.open_thought(turn), started, key=len)

    def is_rendered(self, prompt: Prompt) -> bool:
        """Whether a text opens as this model's chats do, and so has been through the template."""
        return isinstance(prompt, str) and prompt.startswith(self._chat_openings)

    @cached_property
    def _chat_openings(self) -> tuple[str, ...]:
        marks = [self.tokenizer.bos_token]
        if self.tokenizer.chat_template:
            sample = self.text([{"role": "user", "content": "?"}])
            added = self.tokenizer.get_added_vocab()
            marks += [mark for mark in added if mark in sample and mark not in thoughts.MARKS]
        return tuple(mark for mark in marks if mark and len(mark.strip()) > 2)

    def _reply_opening(self, chat: Chat) -> str:
        """All that the template puts after the last question, where a mark is no quotation."""
        blank = [*chat[:-1], {**chat[-1], "content": _STAND_IN}]
        return self._apply(blank, add_generation_prompt=True).rpartition(_STAND_IN)[2]

    def _apply(self, chat: Chat, **ending: bool) -> str:
        try:
            return str(
                self.tokenizer.apply_chat_template(chat, tokenize=False, **self.options | ending)
            )
        except (TemplateError, ValueError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"The model's chat template refuses the prompt {chat!r:.120}: {reason:.200}"
            ) from error
