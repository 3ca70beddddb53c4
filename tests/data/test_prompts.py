"""What a file says reaches the model, once."""

import json

import pytest

from alft.answers import AnswerReader
from alft.configs.data_settings import DataSettings
from alft.data.prompting import build_prompts
from alft.data.rendering import Renderer
from alft.data.replies import Replies
from alft.data.sources import load_splits
from alft.errors import InputError
from tests.families import chat_tokenizer

ASK = {"role": "user", "content": "Q?"}
BOX = r"Please reason step by step, and put your final answer within \boxed{}."


@pytest.fixture
def prompts(tmp_path):
    def read(*rows, tokenizer=None, readers=None, **settings):
        (path := tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
        data = DataSettings(name="file", path=str(path), held_out_fraction=None, **settings)
        splits = load_splits(data, False, readers)
        return build_prompts(splits, data, tokenizer or chat_tokenizer("qwen2_5"), None).held_out

    return read


@pytest.mark.parametrize("template", ["smolvlm", "idefics3", "qwen3", "smollm2"])
def test_a_template_gets_a_question_in_the_form_that_it_takes(template):
    renderer = Renderer(chat_tokenizer(template))
    in_parts = ASK | {"content": [{"type": "text", "text": "Q?"}]}
    assert "Q?" in renderer.text([ASK]) == renderer.text([in_parts])
    assert renderer.text([ASK, {"role": "assistant", "content": "It is"}]).endswith("It is")


def test_a_template_that_loses_the_question_or_another_turn_is_refused():
    tokenizer = chat_tokenizer("qwen3")
    tokenizer.chat_template = "{% for m in messages %}{{ m.text }}{% endfor %}Q? Assistant:"
    with pytest.raises(InputError, match="leaves the question out"):
        Renderer(tokenizer).tokens([[ASK]])
    tokenizer.chat_template = "{{ messages[-1].content | tojson }}"
    with pytest.raises(InputError, match="leaves out system messages"):
        Renderer(tokenizer).tokens([[{"role": "system", "content": "S"}, ASK]])
    assert Renderer(tokenizer, may_drop_turns=True).text([{"role": "system", "content": "S"}, ASK])


def with_a_call(**arguments):
    call = {"id": "1", "function": {"name": "look", "arguments": arguments}}
    result = {"role": "tool", "tool_call_id": "1", "content": "7"}
    return {"messages": [ASK, {"role": "assistant", "tool_calls": [call]}, result, ASK]}


@pytest.mark.parametrize("template", ["qwen2_5", "deepseekv3"])
def test_each_tool_call_is_shown_with_its_own_arguments(prompts, template):
    renderer = Renderer(chat_tokenizer(template))
    found = prompts(with_a_call(a=1), with_a_call(b="x"), {"messages": [ASK]})["prompt"]
    first, second, third = map(renderer.text, found)
    assert '{"a": 1}' in first and '{"b": "x"}' in second and third == renderer.text([ASK])
    with pytest.raises(InputError, match="leaves out tool calls"):
        Renderer(chat_tokenizer("smollm2")).text(found[0])


def test_an_instruction_that_the_model_is_given_already_is_not_repeated(prompts):
    tokenizer = chat_tokenizer("qwen3")
    tokenizer.chat_template = (
        "{% if messages[0].role != 'system' %}{% raw %}" + BOX + "{% endraw %}{% endif %}"
        "{% for m in messages %} {{ m.content }}{% endfor %}"
    )

    def times(row, **settings):
        (prompt,) = prompts(row, tokenizer=tokenizer, instruction=BOX, **settings)["prompt"]
        return Renderer(tokenizer).text(prompt).count(BOX)

    assert times({"question": "Q"}) == times({"question": "Q", "system": "Be brief."}) == 1
    assert times({"question": "Q"}, system=BOX) == times({"question": f"Q {BOX}"}, system="S") == 1


def test_paraphrases_go_through_the_question_template_and_a_missing_one_is_none(prompts):
    def paraphrases(*rows, **settings):
        found = prompts(*rows, readers={"paraphrases": list}, chat=False, **settings)
        return list(found["paraphrases"])

    cells = ["R", "Q", "NA"], "N/A", "#N/A", "nan", "-", "NULL", '""', ""
    rows = [{"topic": "T", "question": "Q", "paraphrases": cell} for cell in cells]
    assert paraphrases(*rows, question="{topic}: {question}?") == [["T: R?"]] + [[]] * 7
    row = {"a": "A", "b": "B", "paraphrases": ["C"]}
    assert paraphrases(row, question="{a} {b}", columns={"paraphrased": "b"}) == [["A C"]]
    with pytest.raises(InputError, match=r"line 1.*data.columns.paraphrased"):
        paraphrases(row, question="{a} {b}")


PROMPTED = (
    "{% for m in messages %}{% if m.thinking %}<|mull|>{{ m.thinking }}<|say|>{% endif %}"
    "{{ m.content }}\n{% endfor %}{% if add_generation_prompt %}<|mull|>{% endif %}"
)


@pytest.mark.parametrize(
    ("template", "special", "opening", "closing", "named"),
    [
        (
            "muse_spark",
            ("<|start|>", "<|message|>", "<|eom|>"),
            " to=self<|message|>",
            "<|eom|><|start|>assistant to=user<|message|>",
            None,
        ),
        (PROMPTED, ("<|mull|>", "<|say|>"), "", "<|say|>", None),
        (
            "smollm2",
            ("<|start_reason|>", "<|end_reason|>"),
            "<|start_reason|>",
            "<|end_reason|>",
            None,
        ),
        ("smollm2", ("<|a|>", "<|b|>"), "<|a|>", "<|b|>", ("<|a|>", "<|b|>")),
    ],
)
def test_a_models_own_thought_marks_are_found(template, special, opening, closing, named):
    tokenizer = chat_tokenizer("smollm2" if template == PROMPTED else template, special)
    tokenizer.chat_template = PROMPTED if template == PROMPTED else tokenizer.chat_template
    replies = Replies(Renderer(tokenizer), AnswerReader(thought_marks=named), [0], lambda _: True)
    thought = rf"{opening}Is it \boxed{{6}}?"
    tokens = tokenizer([thought, f"{thought}{closing}It is 7."])["input_ids"]
    traces = replies.traces([[ASK]] * 2, tokens, [{}] * 2)
    assert [trace.answer for trace in traces] == [None, "7"]
    assert AnswerReader().read(traces[1].text) == "7"  # As a saved sample is read.
