"""From a trace's tokens to its text and its answer."""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from alft.answers import AnswerReader, Trace, thoughts
from alft.data.rendering import Renderer


class Replies:
    """Plain decoding hides that a text is a thought in two ways: the opening mark may be the
    prompt's last token, and marks may be special tokens. A thought that is cut off would then pass
    for an answer.
    """

    def __init__(
        self,
        renderer: Renderer,
        reader: AnswerReader,
        end_tokens: Collection[int],
        is_finished: Callable[[list[int]], bool],
    ) -> None:
        self.renderer, self.reader, self.is_finished = renderer, reader, is_finished
        self.tokenizer = tokenizer = renderer.tokenizer
        added = tokenizer.added_tokens_decoder
        special = {*tokenizer.all_special_ids, *(n for n in added if added[n].special)}
        numbers = {token.content: n for n, token in added.items()}
        marks = {numbers[mark] for mark in thoughts.marks_among(numbers)}
        # For a family whose marks are not known here, its tokenizer or its template may know them.
        has_parser = bool(getattr(tokenizer, "response_template", None))
        self._parses = has_parser and not (marks or reader.thought_marks)
        self._own = own = reader.thought_marks or renderer.thought_marks()
        in_own = {n for token, n in numbers.items() if any(token in mark for mark in own or ())}
        tags = {numbers[tag] for tag in reader.marks_among(numbers)}
        kept = (((marks | in_own) - set(end_tokens)) | tags) & special
        self._dropped = special - kept if kept else None
        self._strays = [added[n].content for n in kept - marks - tags]
        self._said = lru_cache(256)(lambda text: renderer.said_so_far(json.loads(text), own))

    def traces(
        self,
        prompts: Sequence[Any],
        completions: Sequence[list[int]],
        rows: Sequence[Mapping[str, Any]],
        texts: Sequence[str | None] | None = None,
    ) -> list[Trace]:
        """`texts` are given where a completion has several turns, of which only one is read."""
        given = zip(prompts, completions, texts or [None] * len(prompts), strict=True)
        read = [self.text(*own) if text is None else text for *own, text in given]
        traces = self.reader.traces(read, list(map(self.is_finished, completions)), rows)
        for trace, tokens in zip(traces, completions, strict=True):
            trace.length = len(tokens)
        return traces

    def text(self, prompt: Any, tokens: list[int]) -> str:
        if self._parses and not isinstance(prompt, str):
            (prefix,) = self.renderer.tokens([prompt])
            with suppress(ValueError, TypeError, AttributeError):  # As for a malformed tool call.
                content = self.tokenizer.parse_response(tokens, prefix=prefix).get("content")
                return str(content or "").removesuffix(self.tokenizer.eos_token)
            return self._decoded(tokens)
        return self._said(json.dumps(prompt, default=str)) + self._decoded(tokens)

    def _decoded(self, tokens: list[int]) -> str:
        """A model's own marks become <think>, so that saved samples are read with no tokenizer."""
        if self._dropped is None:
            text = self.tokenizer.decode(tokens, skip_special_tokens=True)
        else:
            text = self.tokenizer.decode([n for n in tokens if n not in self._dropped])
        text = thoughts.renamed(str(text), self._own)
        for stray in self._strays:
            text = text.replace(stray, "")
        return text
