"""examples/subjects.py over seeds, beside the plug-in, with its texts' likelihood.

python -m benchmarks.subjects
"""

import argparse
from pathlib import Path
from statistics import mean

from alft.referee.metrics import summarise
from benchmarks.harness import SEEDS, Result, print_spreads, run_all, train_fully

METHODS = ("untrained", "aqp", "plug-in")
COLUMNS = ("target_distance", "target_distance_floor", "off_target_rate", "kl")


def measure(method: str, seed: int) -> Result:
    import torch
    from transformers import PrinterCallback

    from alft.estimators import get_estimator
    from examples import subjects

    rival = {"estimator": get_estimator("kl_log"), "mode": "paper"} if method == "plug-in" else {}
    trainer = subjects.build(seed=seed, disable_tqdm=True, **rival)
    trainer.remove_callback(PrinterCallback)
    if method != "untrained":
        train_fully(trainer)
    (group,) = trainer.sample_held_out()
    tokenizer, texts = trainer.processing_class, [trace.text for trace in group.traces]
    start, log_probs = len(tokenizer(subjects.PROMPT)["input_ids"]), []
    with torch.no_grad(), trainer.model.disable_adapter():
        for text in filter(None, texts[:128]):
            ids = tokenizer(subjects.PROMPT + text, return_tensors="pt")["input_ids"]
            every = trainer.model(ids).logits[0, start - 1 : -1].log_softmax(dim=-1)
            log_probs += every.gather(1, ids[0, start:, None])[:, 0].tolist()
    return summarise([group]) | {
        "log_likelihood": mean(log_probs),
        "distinct_texts": len(set(texts)) / len(texts),
        "counts": dict(group.counts),
        "texts": texts,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--out", type=Path, default=Path("runs/subjects"))
    options = parser.parse_args()
    jobs = [
        (m, s) for m in options.methods for s in options.seeds[: 1 if m == "untrained" else None]
    ]
    found = run_all(measure, jobs, options.out)
    runs = {name: [found[job] for job in jobs if job[0] == name] for name in options.methods}
    print_spreads(runs, (*COLUMNS, "log_likelihood", "distinct_texts"))
    print(f"The texts are in {options.out}.")


if __name__ == "__main__":
    main()
