"""A finished model's sampling settings and card, and what reaches a stand-in for the Hub."""

import json
import re
import shutil
import threading
from base64 import b64decode
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import torch
from huggingface_hub import HfApi, ModelCard
from peft import LoraConfig
from transformers import AutoModelForCausalLM, GenerationConfig

from alft.trainers.publishing import as_block, as_code
from tests import tiny

ONLY_FOR_ALFT = {"training_args.bin", "manifest.json"}
PUSH = ("trainer.push_to_hub=true", "trainer.hub_model_id=me/sums")


class Hub(BaseHTTPRequestHandler):
    def do_POST(self):
        body, status = self.rfile.read(int(self.headers["Content-Length"])), 200
        reply = {"url": f"{self.server.address}/me/sums", "commitOid": "0" * 40}
        reply["commitUrl"] = f"{reply['url']}/commit/0"
        if "/preupload/" in self.path:
            usual = {"uploadMode": "regular", "shouldIgnore": False}
            reply["files"] = [file | usual for file in json.loads(body)["files"]]
        elif "/commit/" in self.path:
            files = [n["value"] for n in map(json.loads, body.splitlines()) if n["key"] == "file"]
            self.server.files = {file["path"]: b64decode(file["content"]) for file in files}
            self.server.commits.append(set(self.server.files))
            status = self.server.status
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        server.address = f"http://127.0.0.1:{server.server_port}"
        server.commits, server.status = [], 200
        api = HfApi(server.address, token=False)
        monkeypatch.setattr("transformers.trainer.hf_api", lambda: api)
        monkeypatch.setattr("huggingface_hub.constants.ENDPOINT", server.address)
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_DISABLE_XET", True)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_only_the_model_and_its_card_are_uploaded(train, hub):
    train(*PUSH)
    model = {path.name for path in Path("run/final").iterdir()} - ONLY_FOR_ALFT
    assert {"model.safetensors", "README.md", "generation_config.json"} <= model
    assert hub.commits == [model] * 3  # Two checkpoints, and the end.
    assert not Path("run/.upload").exists()


def test_a_failed_upload_loses_nothing(train, hub):
    hub.status = 403
    printed = train(*PUSH, code=1).err
    assert "An upload to me/sums failed" in printed and "saved in run is intact" in printed
    assert Path("run/final/model.safetensors").exists() and Path("run/summary.json").exists()


def test_checkpoints_go_up_only_when_asked_for(tmp_path, hub):
    options = {"push_to_hub": True, "hub_strategy": "checkpoint", "save_strategy": "steps"}
    tiny.trainer(tmp_path, max_steps=1, **options).train()
    assert "last-checkpoint/optimizer.pt" in hub.commits[1]


def test_the_card_has_the_objective_the_data_the_figures_and_the_command(finished):
    card = ModelCard.load(finished / "final/README.md")
    after = json.loads((finished / "summary.json").read_text())["after"]
    assert "for 4 steps" in card.text and "the coherence game, by aqp" in card.text
    assert re.search(rf"\| Sampled accuracy \| 0.* \| {after['accuracy']:.3f} \[", card.text)
    assert "The data is ` demo `" in card.text and "alft train model.warmup_steps=60" in card.text
    assert card.data.base_model is None and "alft" in card.data.tags


def test_no_prompt_or_local_path_is_uploaded(train, finished, hub, tmp_path):
    shutil.copytree(finished / "final", base := tmp_path / "secret-model")
    rows = (json.dumps({"secret_column": f"{n}+1+1?"}) + "\n" for n in range(9))
    Path("secret.jsonl").write_text("".join(rows))
    private = [f"model.name={base}", "data.path=secret.jsonl", "data.prompt_column=secret_column"]
    private += ["data.system=secret", "data.template=a secret: {question}", "output_dir=secret"]
    private += ["data.worked_examples=[{question: secret, solution: secret}]"]
    private += ["trainer.run_name=secret", "data.ignore_columns=[secret]"]
    private += ["data.train_on_held_out=true", "trainer.max_completion_length=2"]
    private += ["trainer.vllm_server_host=secret", "trainer.stop_strings=[secret]"]
    train(*PUSH, *private, "steps=1", "eval.prompts=0", "trainer.learning_rate=1e-3")
    assert {"README.md", "adapter_config.json"} <= hub.files.keys()
    assert not [name for name, content in hub.files.items() if b"secret" in content]
    assert b"trainer.learning_rate=1e-3" in hub.files["README.md"]


def test_a_users_text_cannot_leave_its_code_span():
    assert as_code("a`` <b>\n# c") == "``` a`` <b> # c ```"
    assert as_block("```\n<b>", "sh") == "````sh\n```\n<b>\n````"


@pytest.mark.parametrize("lora", [False, True])
def test_generate_gives_the_distribution_that_was_trained(tmp_path, lora):
    network = tiny.model()
    network.generation_config.update(do_sample=True, top_k=2, top_p=0.5, repetition_penalty=3.0)
    network.save_pretrained(tmp_path / "base")
    parts = {"peft_config": LoraConfig(r=2, target_modules="all-linear") if lora else None}
    trainer = tiny.trainer(tmp_path, str(tmp_path / "base"), parts=parts, temperature=0.7)
    tiny.nudge(trainer.model)
    trainer.save_model(final := tmp_path / "final")

    given = {"generation_config": GenerationConfig.from_pretrained(final)} if lora else {}
    given |= {"output_scores": True, "return_dict_in_generate": True}
    found = AutoModelForCausalLM.from_pretrained(final).generate(torch.tensor([[1, 2]]), **given)
    due = trainer.model(input_ids=torch.tensor([[1, 2]])).logits[:, -1] / 0.7
    torch.testing.assert_close(found.scores[0], due)
