"""Try a run's settings on this hardware before you start it. Exits with 0 if all is well.

alft check experiment=gsm8k trainer.use_vllm=true
accelerate launch --config_file launch/fsdp.yaml -m alft check experiment=math

It loads the model, takes one step, evaluates one batch and saves, and keeps nothing.
"""

import argparse

from alft.cli.inputs import add_settings
from alft.runs.config.compose import compose

_MARKS = {True: "ok", False: "FAILED", None: "-"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)


def run(options: argparse.Namespace) -> int:
    settings = compose(options.overrides, options.config_dir)

    from alft import processes
    from alft.runs import checking

    failed = []
    for finding in checking.check(settings):
        failed += [finding.name] * (finding.passed is False)
        if processes.is_main():
            print(f"{_MARKS[finding.passed]:<7}{finding.name:<16}{finding.detail}", flush=True)
    if processes.is_main():
        print(f"\nDo not start this run. Failed: {', '.join(failed)}." if failed else "\nGo ahead.")
    return int(bool(failed))
