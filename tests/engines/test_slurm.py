"""A real SLURM of one node, whose two GPUs are files that nothing opens."""

import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from alft.runs.records.folder import RunFolder
from tests.engines.conftest import daemon, launch, wait_for
from tests.engines.setups import SETTINGS, write_inputs
from tests.launching import QUICK, ROOT, accelerate, port

pytestmark = pytest.mark.xdist_group("slurm")

CONFIG = """
ClusterName=tests
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
PluginDir={plugins}
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
GresTypes=gpu
KillWait=2
NodeName=node NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=2 Gres=gpu:2
PartitionName=all Nodes=ALL Default=YES
"""
# A step outlasts both KillWait and the 5 s that Accelerate gives a lone process.
PACE = """
import pathlib, time

def reward(completions, **_):
    time.sleep(8 * pathlib.Path("slow").exists())
    return [0.0] * len(completions)
"""
RUN = [*SETTINGS, "steps=20", "trainer.save_steps=1000", "rewards=[{function: pace.reward}]"]


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@pytest.fixture(scope="module", autouse=True)
def cluster(tmp_path_factory):
    folder, programs = tmp_path_factory.mktemp("slurm"), Path(shutil.which("munged")).parent
    (plugins,) = programs.parent.glob("lib/*/slurm-wlm")
    (folder / "slurm.conf").write_text(CONFIG.format(folder=folder, plugins=plugins))
    (folder / "gres.conf").write_text(f"Name=gpu File={folder}/gpu[0-1]\n")
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # The other one needs systemd.
    (folder / "spool").mkdir()
    for name in ("gpu0", "gpu1"):
        (folder / name).symlink_to("/dev/null")
    subprocess.run(["mungekey", f"--keyfile={folder}/key"], check=True)
    files = {"key-file": "key", "socket": "munge.socket", "pid-file": "pid", "seed-file": "seed"}
    munge = [
        "munged",
        "--foreground",
        "--force",
        *(f"--{k}={folder}/{v}" for k, v in files.items()),
    ]
    with ExitStack() as running, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        running.enter_context(daemon(munge, folder / "log.txt"))
        wait_for((folder / "munge.socket").exists, "munge")
        for command in (
            ["slurmctld", "-D"],
            ["slurmd", "-D", "-N", "node", "-d", programs / "slurmstepd"],
        ):
            running.enter_context(daemon(command, folder / "log.txt"))
        wait_for(
            lambda: slurm("sinfo", "--noheader", "--format=%T") == "idle",
            f"a node; see {folder}",
            60,
        )
        yield
        slurm("scancel", "--me")


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs(tmp_path)
    Path("pace.py").write_text(PACE)
    Path("slow").touch()


def field(job, name):
    return re.search(rf"\b{name}=(\S+)", slurm("scontrol", "show", "job", job))[1]


def meet_the_time_limit(run):
    """Bring the limit near once training is under way. Gives the step that was saved by then."""
    wait_for(lambda: run.rows("metrics.jsonl"), "a first step")
    job = slurm("squeue", "--noheader", "--format=%i")
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=10")
    wait_for(lambda: field(job, "Restarts") == "1", "a requeue")
    saved = [path.name for path in run.path.glob("checkpoint-*")]
    steps = len(run.rows("metrics.jsonl"))
    assert saved == [f"checkpoint-{steps}"] and run.summary() is None
    Path("slow").unlink()
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=240")
    wait_for(lambda: field(job, "JobState") in ("COMPLETED", "FAILED"), "the job's end")
    assert (field(job, "JobState"), field(job, "Restarts")) == ("COMPLETED", "1")
    return job, steps


def assert_is_as_unbroken(run, launcher):
    launch([*launcher, "-m", "alft.train", *RUN, "output_dir=unbroken"], Path.cwd())
    resumed, unbroken = (
        load_file(Path(path, "final/adapter_model.safetensors")) for path in (run.path, "unbroken")
    )
    torch.testing.assert_close(resumed, unbroken, atol=0, rtol=0)


def test_the_script_saves_at_its_time_limit_and_is_requeued(monkeypatch):
    monkeypatch.setenv("LAUNCH_CONFIG", str(ROOT / "launch/cpu.yaml"))
    script = [ROOT / "launch/slurm.sh", *RUN, "output_dir=my $run"]
    subprocess.run(["sbatch", "--gpus-per-node=2", *script], check=True)
    job, steps = meet_the_time_limit(run := RunFolder(Path("my $run")))
    assert f"Resuming from my $run/checkpoint-{steps}" in Path(f"slurm-{job}.out").read_text()
    assert run.summary()["processes"] == 2
    assert_is_as_unbroken(run, accelerate())


def test_a_sweeps_job_saves_at_its_time_limit_and_is_requeued():
    Path("one.yaml").write_text((ROOT / "launch/one_gpu.yaml").read_text().replace("bf16", '"no"'))
    sweep = [sys.executable, "-m", "alft", "sweep", *RUN, "output_dir=grid", "--cluster=slurm"]
    with daemon([*sweep, "--launch-config=one.yaml"], Path("sweep.txt")) as process:
        job, steps = meet_the_time_limit(run := RunFolder(Path("grid/run")))
        assert process.wait(120) == 0
    assert field(job, "TresPerNode") == "gres:gpu:1"
    assert f"Resuming from grid/run/checkpoint-{steps}" in Path("grid/logs/run.log").read_text()
    assert_is_as_unbroken(run, [sys.executable])


def test_two_nodes_need_not_share_the_demos_cache():
    launcher = [
        *("accelerate", "launch", f"--config_file={ROOT}/launch/multi_node.yaml"),
        *("--num_processes=2", "--mixed_precision=no", "--main_process_ip=127.0.0.1"),
        f"--main_process_port={port()}",
    ]

    def node(rank):
        """Each sees a folder of its own at the cache's path."""
        mounted = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none cache && exec "$@"', "-"]
        train = ["-m", "alft.train", *QUICK, "model.lora=true", "output_dir=run"]
        return [*mounted, *launcher, f"--machine_rank={rank}", *train]

    Path("cache").mkdir()
    cache = {"ALFT_CACHE": str(Path("cache").resolve())}
    with daemon(node(1), Path("second.txt"), **cache) as second:
        launch(node(0), Path.cwd(), **cache)
        assert second.wait(60) == 0
    assert RunFolder(Path("run")).summary()["processes"] == 2
