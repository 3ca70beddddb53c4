"""The strict second device. It needs none of the engines, so any environment can run this file."""

import re
import sys

from tests.engines.conftest import launch
from tests.launching import ROOT


def test_runs_on_a_second_device(tmp_path):
    cases = ROOT / "tests/engines/device_cases.py"
    log = launch([sys.executable, "-m", "pytest", cases], tmp_path)
    assert re.search(r"\d+ passed", log) and not re.search(r"\d+ skipped", log)
