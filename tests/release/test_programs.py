"""The programs that the second release's docs and examples showed still run."""

import runpy
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

from alft import Referee
from alft.runs.demo_model import demo_model

pytestmark = [pytest.mark.usefixtures("stored"), pytest.mark.parametrize("release", [2])]


def run(name, **changes):
    text = Path(f"programs/{name}.py").read_text()
    for old, new in changes.items():
        text = text.replace(f'"distilbert/{old}"', repr(str(new)))
    Path("program.py").write_text(text)
    return runpy.run_path("program.py")


def test_every_module_can_be_imported():
    for path in Path("modules.txt").read_text().split():
        if not path.endswith("__main__.py"):
            assert import_module(
                path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
            )


def test_a_games_old_path_does_not_change_which_game_its_name_gives():
    module = import_module("alft.referee.games.diversity")
    assert type(Referee(game="diversity").game) is module.Diversity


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


def test_a_game_and_a_term_that_were_added_to_the_package(monkeypatch):
    game, _, term = Path("programs/contributing.py").read_text().partition("# alft/referee/terms")
    for package, name, text in (("games", "capped", game), ("terms", "brevity", f"#{term}")):
        Path(package).mkdir()
        Path(package, f"{name}.py").write_text(text)
        module = import_module(f"alft.referee.{package}")
        monkeypatch.setattr(module, "__path__", [*module.__path__, str(Path(package).resolve())])
    referee = Referee(game="capped", options={"most": 1}, terms={"brevity": 0.5})
    for name in ("games.capped", "terms.brevity"):
        del sys.modules[f"alft.referee.{name}"]
    traces = [referee.reader.trace(f"#### {n}", length=2 * n) for n in (1, 1, 1, 2)]
    verdict = referee.judge([referee.group({"prompt": "?"}, traces)])
    assert verdict.rewards.tolist() == [[0, 0, 0, -2]]
    torch.testing.assert_close(verdict.advantages.float(), torch.tensor([[2, 2, 2, -6]]) / 3)
