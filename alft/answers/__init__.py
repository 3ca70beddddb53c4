r"""From text to a final answer to group ids. Needs no torch.

>>> group_answers([r"so \boxed{\frac12}", "The answer is 0.5.", "#### 2", "I give up."])
[0, 0, 1, -1]
"""

from alft.answers.finding.extraction import extract_answer
from alft.answers.groups import Group, Trace
from alft.answers.maths.keys import answer_key
from alft.answers.reader import AnswerReader, group_answers
from alft.plugins.calls import batched

__all__ = [
    "AnswerReader",
    "Group",
    "Trace",
    "answer_key",
    "batched",
    "extract_answer",
    "group_answers",
]
