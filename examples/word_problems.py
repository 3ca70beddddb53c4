"""Write the data of `experiment=word_problems`, from the repository of SVAMP's authors.

    git clone https://github.com/arkilpatel/SVAMP
    python examples/word_problems.py SVAMP data/arithmetic

SVAMP is by Patel et al. (2021). Their repository also holds MAWPS, by Koncel-Kedziorski et al.
(2016), as tokenised text with placeholders for its numbers.
"""

import argparse
import csv
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

Problem = tuple[str, float]


def mawps(repository: Path) -> Iterator[Problem]:
    for part in ("train", "dev"):  # Together, the two parts of a fold are the whole set.
        with (repository / f"data/cv_mawps/fold0/{part}.csv").open(encoding="utf-8") as file:
            for row in csv.DictReader(file):
                text = row["Question"]
                for place, number in enumerate(row["Numbers"].split()):
                    text = re.sub(rf"\bnumber{place}\b", number.removesuffix(".0"), text)
                yield re.sub(r" (?=[.,?!:;%]|'|n't)|(?<=\$) ", "", text), float(row["Answer"])


def svamp(repository: Path) -> Iterator[Problem]:
    for row in json.loads((repository / "SVAMP.json").read_bytes()):
        body = row["Body"].strip()  # It often ends in the middle of the question's sentence.
        yield f"{body}{'' if body[-1] in '.,?!' else ','} {row['Question']}", float(row["Answer"])


def write(problems: Iterable[Problem], path: Path) -> None:
    """Each question once, and only those whose answer is a whole number."""
    whole = {question: answer for question, answer in problems if answer.is_integer()}
    rows = ({"question": question, "answer": str(int(n))} for question, n in whole.items())
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    print(f"Wrote {len(whole):,} problems to {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("repository", type=Path)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    for read in (mawps, svamp):
        write(read(options.repository), options.folder / f"{read.__name__}.jsonl")
