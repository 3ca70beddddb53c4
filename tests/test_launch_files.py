import pytest
import torch
from accelerate.commands.config.config_args import load_config_from_file
from accelerate.commands.launch import _validate_launch_command, launch_command_parser
from accelerate.utils import launch

from tests.launching import ROOT, port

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


def test_the_cpus_file_hides_a_laptops_gpu(monkeypatch):
    monkeypatch.setattr(launch, "get_torch_accelerator_backend", lambda **_: ("cuda", None))
    flags = [f"--config_file={ROOT}/launch/cpu.yaml", f"--main_process_port={port()}", "train.py"]
    options = _validate_launch_command(launch_command_parser().parse_args(flags))[0]
    visible = launch.prepare_multi_gpu_env(options)["CUDA_VISIBLE_DEVICES"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert options.num_processes == 2 and torch.cuda._parse_visible_devices() == []
