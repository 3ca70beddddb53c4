import os
import subprocess

import pytest
from accelerate.commands.config.config_args import load_config_from_file

from tests.launching import ROOT

KINDS = {
    "cpu": "MULTI_GPU",
    "ddp": "MULTI_GPU",
    "deepspeed_zero2": "DEEPSPEED",
    "deepspeed_zero3": "DEEPSPEED",
    "fsdp": "FSDP",
    "multi_node": "MULTI_GPU",
    "one_gpu": "NO",
}


@pytest.mark.parametrize(
    "path", sorted((ROOT / "launch").glob("*.yaml")), ids=lambda path: path.stem
)
def test_accelerate_reads_the_config(path):
    assert load_config_from_file(str(path)).distributed_type == KINDS[path.stem]


def test_the_slurm_script_resumes_its_own_folder_and_requeues_when_warned(tmp_path):
    stand_ins = {
        "scontrol": '[ "$1" = show ] && printf "first\\nsecond\\n" || echo "$@" >requeued',
        "srun": 'shift; SLURM_NODEID=1 "$@"; kill -USR1 $PPID; sleep 1',
        "accelerate": 'printf "%s\\n" "$@" >launched',
    }
    for name, body in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    slurm = {
        "SLURM_JOB_ID": "7",
        "SLURM_JOB_NODELIST": "x",
        "SLURM_NNODES": "2",
        "SLURM_GPUS_ON_NODE": "4",
    }
    environment = os.environ | slurm | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(
        ["bash", ROOT / "launch" / "slurm.sh", "data.path=my $HOME.csv"],
        cwd=tmp_path,
        env=environment,
    )
    launched = (tmp_path / "launched").read_text().splitlines()
    assert launched[-3:] == ["output_dir=runs/slurm-7", "resume=true", "data.path=my $HOME.csv"]
    options = dict(zip(launched[1:-3:2], launched[2:-3:2], strict=True))
    assert [
        options[f"--{name}"] for name in ("machine_rank", "num_processes", "main_process_ip")
    ] == ["1", "8", "first"]
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
