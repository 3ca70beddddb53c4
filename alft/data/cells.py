"""Read a list or a mapping that has been written as text, as in a cell of a CSV file."""

import ast
import io
import json
import tokenize
import warnings
from itertools import pairwise
from typing import Any

from alft.errors import InputError

DEEPEST = 50
"""Levels of lists and mappings. Python and Arrow both fail not far beyond it."""


def parse_cell(text: str, **json_options: Any) -> Any:
    """JSON, or what pandas writes for a Python object or a NumPy array. No code is run."""
    if is_too_deep(value := _parsed(text, json_options)):
        raise InputError(f"{text!r:.60} is nested over {DEEPEST} levels deep.")
    return value


def is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(DEEPEST + 1):
        if not (nested := [item for item in level if isinstance(item, list | tuple | dict)]):
            return False
        level = [x for item in nested for x in (item.values() if isinstance(item, dict) else item)]
    return True


def _parsed(text: str, json_options: dict[str, Any]) -> Any:
    try:
        return json.loads(text, **json_options)
    except (ValueError, RecursionError) as error:
        try:
            with warnings.catch_warnings(action="ignore"):  # Of an escape such as LaTeX's \\sqrt.
                tree = ast.parse(_with_commas(text.strip()), mode="eval")
            return ast.literal_eval(_WithoutNumPy().visit(tree))
        except (
            ValueError,
            SyntaxError,
            TypeError,
            RecursionError,
            MemoryError,
            tokenize.TokenError,
        ):
            raise InputError(f"{text!r:.60} is not JSON: {error}.") from error


class _WithoutNumPy(ast.NodeTransformer):
    """Inside a list or a mapping, NumPy prints array(['a'], dtype=object), np.int64(3) and nan."""

    def visit_Call(self, node: ast.Call) -> Any:
        name = ast.unparse(node.func)
        is_wrapper = len(node.args) == 1 and (name == "array" or name.startswith("np."))
        return self.visit(node.args[0]) if is_wrapper else node

    def visit_Dict(self, node: ast.Dict) -> ast.AST:
        if len({ast.dump(key) for key in node.keys if key}) < len(node.keys):
            raise ValueError("A key is there twice, and Python would keep only the last.")
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(None) if node.id == "nan" else node

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        if node.value is Ellipsis:
            raise ValueError("NumPy has left the middle of a long array out.")
        return node


def _with_commas(text: str) -> str:
    """NumPy prints ['a' 'b'], which Python would read as the one string 'ab'."""
    every = tokenize.generate_tokens(io.StringIO(text).readline)
    tokens = [token for token in every if token.string.strip()]
    parts = []
    for token, following in pairwise([*tokens, tokens[-1]] if tokens else []):
        ends = token.type in (tokenize.STRING, tokenize.NUMBER) or token.string in "]}"
        begins = following.type in (tokenize.STRING, tokenize.NUMBER) or following.string in "[{-"
        parts.append(token.string + "," * (ends and begins and following is not token))
    return " ".join(parts)
