#!/bin/bash
# Writes stored_2.tar.xz into an empty working folder. Run it with the second release's code on the
# path, and give it that release's folder.
set -euo pipefail
export OMP_NUM_THREADS=1
tar --extract --file "$(dirname "$0")/stored_1.tar.xz" model
cat > mine.py <<'PYTHON'
import re

import numpy as np


def digits(text):
    """The second release read this as maths, so that 07 was 7."""
    found = re.search(r"\d", text)
    return found and "0" * (len(text) % 2) + found[0]


def brevity(completions, **_):
    return [-len(text) / 10 for text in completions]


class AddSome:
    def __init__(self, some):
        self.some = some

    def table(self, samples):
        return np.log((np.arange(samples + 1) + self.some) / (samples + 1))
PYTHON
python - "$1" <<'PYTHON'
import json, re, sys
from pathlib import Path
from alft import Referee, cli

with open("sums.jsonl", "w") as file:
    for n in range(8):
        row = {"question": f"{n}+1?", "paraphrases": [f"1+{n}?"], "answer": str(n + 1)}
        print(json.dumps(row), file=file)
Path("more.jsonl").write_text('{"question": "2+2?", "answer": "4"}\n')

small = """model.name=model data.path=sums.jsonl data.held_out_fraction=0.5 K=8 prompts_per_step=2
    steps=4 eval.samples=8 eval.every=2 trainer.save_steps=2 trainer.max_completion_length=12
    trainer.learning_rate=1e-2 model.lora_rank=2""".split()
runs = {
    "voters": """answers.function=mine.digits trainer.paraphrases=true trainer.voters=reference
        trainer.refresh_voters=3 trainer.commonness_weight=0.5 trainer.commonness_decay=0.9
        trainer.gradient_samples=4""",
    "target": r"""answers.pattern=\d game=target game.distribution={1:3,2:1,5:1}
        trainer.target_rate=0.5 trainer.max_sampling_batch=5 eval.prompts_per_batch=2""",
    "own": r"""answers.pattern=\d game=diversity game.terms.gold=0.5 trainer.top_k=8
        estimator._target_=mine.AddSome estimator.some=0.5 data.held_out_sets.more=more.jsonl
        rewards=[{function:mine.brevity,weight:0.1}]""",
}
for name, own in runs.items():
    assert cli.main(["train", *small, *own.split(), f"output_dir={name}"]) == 0
grid = [r"answers.pattern=\d", "estimator=pass_at_k,majority", "output_dir=sweep"]
assert cli.main(["sweep", *small, *grid]) == 0
assert cli.main(["eval", "voters", "--out", "eval.json", "--save-samples", "samples.jsonl"]) == 0

referee = Referee(terms={"commonness": {"weight": 0.5, "decay": 0.9}}, target_rate=0.5)
texts = [["#### 1", "#### 1", "#### 2", "No."], ["#### 2", "#### 0.5", "#### 1/2", "#### 3"]]
groups = [referee.group({"prompt": str(n)}, own) for n, own in enumerate(texts)]
referee.judge(groups)
referee.save("referee")
then = {"texts": texts, "advantages": referee.judge(groups).advantages.tolist()}
Path("referee/next.json").write_text(json.dumps(then))

Path("programs").mkdir()
release = Path(sys.argv[1])
for page in (release / "README.md", *release.glob("docs/*.md")):
    if blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        Path(f"programs/{page.stem}.py").write_text("\n".join(blocks))
for example in release.glob("examples/*.py"):
    Path("programs", example.name).write_text(example.read_text())
modules = sorted(path.relative_to(release).as_posix() for path in release.glob("alft/**/*.py"))
Path("modules.txt").write_text("\n".join(modules))
PYTHON
rm -r sweep/logs
tar --create --xz --owner=0 --group=0 --file stored_2.tar.xz model mine.py *.json* modules.txt \
    voters target own sweep referee programs
