"""Start real processes, on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

# The demo, cut down until it learns nothing and takes a second.
QUICK = [
    "model.warmup_steps=60",
    "data.max_prompts=24",
    "steps=4",
    "K=4",
    "prompts_per_step=2",
    "eval.prompts=5",
    "eval.samples=4",
    "eval.every=2",
    "trainer.save_steps=2",
]


def port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun():
    return [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port()}",
    ]


def accelerate():
    config = ROOT / "launch" / "cpu.yaml"
    return [
        sys.executable,
        "-m",
        "accelerate.commands.launch",
        f"--config_file={config}",
        f"--main_process_port={port()}",
    ]


def run(command, cwd=ROOT, timeout=400, **variables):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""} | variables
    return subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=timeout
    )
