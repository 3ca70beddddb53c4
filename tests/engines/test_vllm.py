import os
import sys

import pytest

from alft.errors import InputError
from alft.trainers.vllm import server as servers
from tests.engines.conftest import ON_CPU, launch
from tests.engines.setups import SERVER, SETTINGS, write_inputs
from tests.launching import ROOT, port

on_the_server = pytest.mark.xdist_group("server")


def run_case(name, folder, **variables):
    write_inputs(folder)
    command = [sys.executable, *ON_CPU, "tests.engines.vllm_cases", name]
    return launch(command, folder, ENGINE_DTYPE="float32", **variables)


@pytest.mark.parametrize("oldest", [False, True], ids=["newest-trl", "oldest-trl"])
def test_a_colocated_engine_sleeps_evaluates_in_whole_batches_and_is_checked(tmp_path, oldest):
    folders = [f"{sys.prefix}/oldest"] * oldest + [str(ROOT)]
    log = run_case("colocated", tmp_path, PYTHONPATH=os.pathsep.join(folders))
    assert "FAILED Sampler" in log and (f"{sys.prefix}/oldest/trl" in log) == oldest


@on_the_server
def test_a_server_heeds_seeds_and_stop_strings_and_stale_weights_stop_the_run(tmp_path, server):
    run_case("served", tmp_path)


@on_the_server
def test_a_server_is_refused_while_another_lives_and_free_once_that_is_killed(server, monkeypatch):
    monkeypatch.setattr(servers, "BEAT", 0.5)
    first, second = servers.Lease(server), servers.Lease(server)
    first.take()
    with pytest.raises(InputError, match="in use by alft on localhost"):
        second.take()
    first.require_held()
    first._ended.set()
    first._renewing.join()  # A renewal may be under way, which would be a sign of life.
    second.take()
    second.require_held()
    second.release()


def test_a_server_that_is_away_is_named_and_the_model_is_not_blamed(alft, tmp_path):
    write_inputs(tmp_path)
    away = [f"trainer.vllm_server_port={port()}", "trainer.vllm_server_timeout=0"]
    error = alft("train", *SETTINGS, *SERVER, *away, code=2).err
    assert "No vLLM server answered at http://127.0.0.1:" in error and "Cannot load" not in error
