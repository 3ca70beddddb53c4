"""Whatever a model writes gets a key or none. A hang would stop the suite."""

import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alft.answers import AnswerReader, answer_key, group_answers

HUGE = [
    r"9^{9^{9^{9}}}",
    r"(1, 9^{9^{9^{9}}})",
    r"\{\pi^{\pi^{\pi^{\pi^{\pi}}}}, e^{e^{e^{e^{e}}}}\}",
    r"e^{10^{9}\ln 3}",
    r"((999!)!)!",
    r"\binom{10^{9}}{10^{8}}",
    r"\sqrt[10^{-3000}]{2}",
    r"\sin(10^{3000})",
    r"\lfloor e^{e^{13}} \rfloor",
    r"\operatorname{eye}(1000000)",
    r"\sum_{n=1}^{10^{12}} n^n",
    "1e999999999",
    "9" * 5000,
    "(" * 400 + "1" + ")" * 400,
    "{" * 20000 + "1" + "}" * 20000,
    r"\frac{1}{" * 30 + "2" + "}" * 30,
    "|x" * 100,
    "-" * 250 + "1",
]


@pytest.mark.parametrize("answer", HUGE, ids=lambda answer: answer[:30])
def test_what_is_too_large_to_compute_is_compared_as_text(answer):
    texts = [rf"\boxed{{{answer}}}", rf"So \boxed{{ {answer} }}.", rf"\boxed{{{answer}+1}}"]
    with ThreadPoolExecutor(1) as other_thread:
        assert other_thread.submit(group_answers, texts).result() == [0, 0, 1]


@pytest.mark.parametrize(
    "piece",
    [
        "1",
        "1 ",
        "1,",
        " ",
        "\n",
        "a",
        "$",
        "\\(",
        "{",
        "\\boxed{",
        "\\boxed{1},",
        "#### ",
        "answer is ",
        "<answer>",
        "**",
        "<think>",
        '{"answer":',
        ". ",
    ],
)
@pytest.mark.slow
def test_a_megabyte_of_repetition_is_read_in_bounded_memory(piece):
    text = "The answer is " + piece * (10**6 // len(piece))
    answer_key("x+1")  # Loads the parser.
    tracemalloc.start()
    for kind in ("math", "choice", "text"):
        assert group_answers([text], AnswerReader(kind)) in ([0], [-1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * len(text)


def test_text_is_never_run_as_code(tmp_path):
    marker = tmp_path / "ran"
    code = f"open('{marker}', 'w')"
    assert group_answers([rf"\boxed{{{code}}}", rf"\boxed{{\text{{{code}}}+1}}"]) == [0, 1]
    assert not marker.exists()


PIECES = r"""0 1 27 .5 x y e i \pi \infty + - ^ _ ! / = < \le , ( ) [ ] { } \{ \} | \frac{1}{ \sqrt{
\text{ \sin \log \pm \cup \in \ne \mathbb{R}
\begin{pmatrix} \end{pmatrix} & \\ % $ \boxed{ #### ² ٣"""


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*PIECES.split(), " ", "\n", "\ud800"]), max_size=10) | st.text())
def test_no_text_raises(pieces):
    text = "".join(pieces)
    assert isinstance(answer_key(text), str)
    first, second = group_answers([text, text])
    assert first == second


def test_answers_need_no_torch():
    code = "import sys, alft.answers as a; a.answer_key('x+1'); print(*sys.modules)"
    assert "torch" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()
