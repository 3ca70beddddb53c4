#!/bin/bash
# Writes stored_3.tar.xz into an empty working folder. Run it with the code of commit c05d56d on the
# path, and give it that code's folder.
set -euo pipefail
export OMP_NUM_THREADS=1
tar --extract --file "$(dirname "$0")/stored_1.tar.xz" model
cat > mine.py <<'PYTHON'
import numpy as np

from alft.referee.parts import Game, Term


class Novel(Game):
    def __init__(self, bonus=1.0):
        self.bonus, self.seen = bonus, set()

    def rewards(self, round):
        return round.each(lambda _, trace: self.bonus * (str(trace.key) not in self.seen))

    def observe(self, round):
        self.seen |= {str(round.groups[0].traces[0].key)}

    def state(self):
        return sorted(self.seen)

    def restore(self, state):
        self.seen = set(state)


class Brevity(Term):
    def rewards(self, round):
        return round.each(lambda _, trace: -trace.length)


class AddSome:
    def __init__(self, some):
        self.some = some

    def table(self, samples):
        return np.log((np.arange(samples + 1) + self.some) / (samples + 1))


def is_even(answer, row):
    return int(answer) % 2 == 0


def near(answers, row):
    return [[1 / (1 + abs(int(a) - int(b))) for b in answers] for a in answers]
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
names = "".join(f"Dvo\xe9k {n}?;{n}\n" for n in range(8))
Path("western.csv").write_text(f"question;answer\n{names}", "cp1252")

small = r"""model.name=model data.path=sums.jsonl data.held_out_fraction=0.5 K=8 prompts_per_step=2
    steps=4 eval.samples=8 eval.every=2 trainer.save_steps=2 trainer.max_completion_length=12
    trainer.learning_rate=1e-2 model.lora_rank=2 answers.pattern=\d""".split()
runs = {
    "voters": """trainer.paraphrases=true trainer.voters=reference trainer.refresh_voters=3
        trainer.commonness_weight=0.5 trainer.commonness_decay=0.9 data.shots=1""",
    "target": "game=target game.distribution={1:3,2:1,5:1} game.average_rate=0.5",
    "right": """game=diversity game.among=right game.checker=mine.is_even answers.similarity=mine.near
        estimator.name=mine.AddSome estimator.some=0.5 data.held_out_sets.more=more.jsonl""",
    "own": "game.name=mine.Novel game.bonus=2 game.terms.mine.Brevity=0.1 model.lora=false",
    "western": "data.path=western.csv",
}
for name, own in runs.items():
    assert cli.main(["train", *small, *own.split(), f"output_dir={name}"]) == 0
assert cli.main(["sweep", *small, "estimator=maxrl,majority", "output_dir=sweep"]) == 0
assert cli.main(["eval", "voters", "--out", "eval.json", "--save-samples", "samples.jsonl"]) == 0
assert cli.main(["table", "aqp", "-K", "8", "--out", "table.json"]) == 0

referee = Referee(terms={"commonness": {"weight": 0.5, "decay": 0.9}}, average_rate=0.5)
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
PYTHON
rm -r sweep/logs
tar --create --xz --owner=0 --group=0 --file stored_3.tar.xz model mine.py *.json* western.csv \
    voters target right own western sweep referee programs
