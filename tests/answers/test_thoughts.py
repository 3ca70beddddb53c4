import pytest

from alft.answers import AnswerReader, extract_answer
from alft.errors import InputError

ANALYSIS = "<|channel|>analysis<|message|>"
FINAL = "<|end|><|start|>assistant<|channel|>final<|message|>"
FAMILIES = [
    ("<think>", "</think>"),
    ("<Thinking>", "</thinking>"),
    ("<reasoning>", "</reasoning>"),
    ("<seed:think>", "</seed:think>"),
    ("<longcat_think>", "</longcat_think>"),
    ("<|inner_prefix|>", "<|inner_suffix|>"),
    ("[THINK]", "[/THINK]"),
    ("◁think▷", "◁/think▷"),
    ("<|begin_of_thought|>", "<|end_of_thought|><|begin_of_solution|>"),
    ("<|START_THINKING|>", "<|END_THINKING|><|START_RESPONSE|>"),
    ("<|channel>thought\n", "<channel|>"),
    (ANALYSIS, FINAL),
    ("analysis", "assistantfinal"),
]
READERS = [
    (AnswerReader(), r"So \boxed{3}. The answer is 3. Check", "4"),
    (AnswerReader("choice"), "The answer is (A). Check", "B"),
    (AnswerReader("text"), "The answer is Rome. Check", "Oslo"),
    (AnswerReader("exact"), "So\n#### x\nCheck", "y"),
    (AnswerReader(pattern=r"\d"), "Maybe 3. Check", "4"),
]


@pytest.mark.parametrize(("opening", "closing"), FAMILIES)
@pytest.mark.parametrize(("reader", "thought", "reply"), READERS)
def test_only_what_follows_a_thought_is_an_answer(opening, closing, reader, thought, reply):
    assert reader.read(opening + thought + closing + reply) == reply
    assert reader.read(thought + closing + reply) == reply  # The prompt opened it.
    for finished in (True, False):
        assert reader.read(opening + thought, finished) is None
        assert reader.read(opening + thought + closing, finished) is None


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        (f"{ANALYSIS}3?{FINAL}4<|return|>", "4"),
        (f"{ANALYSIS}3?<|end|><|start|>assistant<|channel|>commentary<|message|>5<|call|>", None),
        (f"{ANALYSIS}3?<|end|><|start|>assistant<|channel|>fin", None),
        ("<|channel|>final <|constrain|>json<|message|>4", "4"),
        (r"<think>Close with </reasoning>, then \boxed{3}", None),
        ("<think>1</think>Hm.<think>The answer is 2.</think>4", "4"),
        ("<answer>4</answer><reasoning>Not 3.</reasoning>", "4"),
        ("Step 1 <think>It is 3", None),
        ("analysis of the sum gives 4", "4"),
    ],
)
def test_where_a_thought_begins_and_ends(text, answer):
    assert extract_answer(text) == answer


def test_control_tokens_are_no_part_of_an_answer():
    assert AnswerReader("exact").read("Oslo<|im_end|>") == "Oslo"


def test_a_thought_that_is_opened_in_words_is_no_answer_while_it_is_cut_off():
    thought = r"Here are my reasoning steps: \boxed{3}? "
    assert extract_answer(thought, finished=False) is None
    assert extract_answer(thought + "[BEGIN FINAL RESPONSE]4[END FINAL RESPONSE]") == "4"


def test_a_user_can_name_other_marks():
    reader = AnswerReader(thought_marks=["((", "))"])
    assert [reader.read(rf"(( \boxed{{3}} {rest}") for rest in ("", ")) 4")] == [None, "4"]
    with pytest.raises(InputError, match="two different marks"):
        AnswerReader(thought_marks=["|", "|"])
