"""The strict second device. It needs none of the engines, so any environment can run this file."""

import re
import sys

from tests.engines.conftest import launch
from tests.launching import ROOT


def test_runs_on_a_second_device(tmp_path):
    """It has no bfloat16 and no CUDA, and is too slow for the demo."""
    cases = ROOT / "tests/engines/device_cases.py", ROOT / "tests/gpu"
    options = (
        "--device=strict",
        "-k",
        "not bf16 and not demo and not test_decoding and not flash and not nccl",
    )
    log = launch([sys.executable, "-m", "pytest", *cases, *options], tmp_path)
    assert re.search(r"\d+ passed", log) and not re.search(r"\d+ skipped", log)
