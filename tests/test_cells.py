import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alft.data.cells import parse_cell
from alft.errors import InputError


@given(st.lists(st.text(), min_size=1, max_size=30) | st.lists(st.integers(-99, 99), max_size=30))
def test_a_list_comes_back_however_it_was_written(items):
    for text in (json.dumps(items), str(items), str(np.array(items, dtype=object))):
        assert parse_cell(text) == items


def test_an_array_of_messages_has_no_commas_between_them():
    chat = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "It's \\pi?"}]
    assert parse_cell(str(np.array(chat))) == chat


def test_arrays_and_numpy_scalars_inside_a_mapping():
    cell = {"text": np.array(["a", "b"], dtype=object), "n": np.int64(3), "gap": float("nan")}
    assert parse_cell(str(cell)) == {"text": ["a", "b"], "n": 3, "gap": None}


@pytest.mark.parametrize(
    "text", ["", "[a, b]", "['a'", "__import__('os')", "[" * 5000, "{[]: 1}", "[1, ..., 9]"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match="is not JSON"):
        parse_cell(text)
