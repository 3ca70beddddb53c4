"""Say why a machine's NVIDIA GPU cannot train, before a run finds that out the slow way."""

import os
import re
import shutil
import subprocess
import sysconfig
from importlib.util import find_spec
from pathlib import Path

import torch

LEAST_DRIVER = {"12": 525, "13": 580}
"""For each major version of CUDA."""


def gpu_fault() -> str | None:
    """Whole sentences, or None if the GPU is sound, absent, or hidden on purpose."""
    if torch.cuda.is_available():
        return _too_old() or _missing_for_triton()
    is_hidden = os.getenv("CUDA_VISIBLE_DEVICES", "0").split(",")[0] in ("", "-1")
    if is_hidden or torch.accelerator.is_available() or not (found := _first_gpu()):
        return None
    return f"This machine has a GPU ({found[0]}) that PyTorch cannot use: {_reason(found[1])}"


def _first_gpu() -> tuple[str, int] | None:
    """Its name and its driver's major version."""
    query = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        output = subprocess.run(query, capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    if "version mismatch" in output:  # The driver was updated, and the old one is still loaded.
        return "NVIDIA", 0
    found = re.match(r"(.+), (\d+)\.", output)
    return (found[1], int(found[2])) if found else None


def _reason(driver: int) -> str:
    if not (cuda := torch.version.cuda):
        return f"torch {torch.__version__} was built without CUDA. Install a build that has it."
    if not driver:
        return "the loaded driver differs from its libraries. Restart the machine."
    if driver < (least := LEAST_DRIVER.get(cuda.split(".")[0], 0)):
        return (
            f"its build for CUDA {cuda} needs driver {least}, and this is driver {driver}. Update "
            "the driver, or install a build of torch for an older CUDA."
        )
    return "CUDA does not start. Check CUDA_VISIBLE_DEVICES, and the job's or container's GPUs."


def _too_old() -> str | None:
    built = [int(n) for n in re.findall(r"sm_(\d+)", " ".join(torch.cuda.get_arch_list()))]
    major, minor = torch.cuda.get_device_capability(0) if built else (0, 0)
    if 10 * major + minor >= min(built, default=0):
        return None
    return (
        f"The GPU has compute capability {major}.{minor}, and torch {torch.__version__} needs "
        f"{min(built) / 10}. Install a build of torch for an older CUDA."
    )


def _missing_for_triton() -> str | None:
    """TRL scores tokens with Triton, which compiles a Python module when it first runs."""
    compilers = [os.environ["CC"]] if os.getenv("CC") else ["gcc", "clang"]
    needs = {
        f"a C compiler ({' or '.join(compilers)})": any(map(shutil.which, compilers)),
        "Python's headers (Python.h)": Path(sysconfig.get_path("include"), "Python.h").is_file(),
    }
    if all(needs.values()) or find_spec("triton") is None:
        return None
    missing = " and ".join(need for need, is_met in needs.items() if not is_met)
    return (
        f"Triton cannot build its GPU kernels without {missing}. On Debian or Ubuntu, install "
        "build-essential and python3-dev."
    )
