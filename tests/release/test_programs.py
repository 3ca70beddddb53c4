"""The programs that the last release's docs and examples showed still run."""

import ast
import runpy
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from alft.runs.demo_model import demo_model

pytestmark = [pytest.mark.usefixtures("stored"), pytest.mark.parametrize("release", [3])]


def run(name, **changes):
    text = Path(f"programs/{name}.py").read_text()
    for old, new in changes.items():
        text = text.replace(f'"distilbert/{old}"', repr(str(new)))
    Path("program.py").write_text(text)
    return runpy.run_path("program.py")


def test_those_that_need_no_model():
    assert run("referee")["verdict"].advantages.argmax() == 2
    assert run("estimators")["AddHalf"]().certificate(15).bias > 0
    solved = run("games")
    np.testing.assert_allclose(solved["policy"], solved["optimum"], atol=0.02)
    loop = run("own_loop")
    assert loop["train"](steps=30)[0] < loop["REFERENCE"][0] - 0.1
    assert run("bandit")["train"]("aqp").sum() == pytest.approx(1)


def test_those_that_train():
    assert run("README", distilgpt2=demo_model(60))["trainer"].state.global_step == 2
    subjects = run("subjects", distilgpt2=demo_model(60))
    subjects["build"].__globals__["PROMPT"] = "1+2+3"
    trainer = subjects["build"](max_steps=1, num_generations_eval=4)
    with pytest.warns(match="none of the target's answers"):
        trainer.train()
    assert len(trainer.sample_held_out()[0].traces) == 4


def test_every_program_finds_what_it_imports():
    trees = [ast.parse(path.read_text()) for path in Path("programs").glob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    ours = [node for node in nodes if node.module.partition(".")[0] == "alft"]
    assert len(ours) > 15
    for node in ours:
        assert all(hasattr(import_module(node.module), name.name) for name in node.names)
