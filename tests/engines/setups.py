"""Each engine as a user would launch it, around one tiny model and one file of prompts."""

import json
import sys
from dataclasses import dataclass, field

from tests import tiny
from tests.launching import ROOT, port

WORDINGS = {"ab": "abb", "c": "cac", "bca": "b", "aa": "caab", "b": "bb", "cc": "acc"}
SETTINGS = [
    "model.name=model",
    "model.lora_rank=4",
    "model.lora_alpha=4",
    "data.path=prompts.jsonl",
    "data.train_on_held_out=true",
    "answers.kind=exact",
    "answers.pattern=^.",
    "K=8",
    "prompts_per_step=3",  # So a group lies on two processes.
    "micro_batch=4",
    "eval.samples=4",
    "eval.every=null",
    "game.kl_weight=0.3",
    "trainer.max_completion_length=5",
    "trainer.learning_rate=0.01",
    "trainer.save_steps=1",
    "trainer.save_total_limit=null",
    "trainer.disable_tqdm=true",
]
COLOCATE = ["trainer.use_vllm=true", "trainer.vllm_mode=colocate"]
SERVER = ["trainer.use_vllm=true", "trainer.vllm_mode=server"]
FLOAT32 = "trainer.bf16=false"  # Against the launch file.


@dataclass
class Setup:
    settings: list[str]
    launch_file: str | None = None
    flags: list[str] = field(default_factory=list)
    is_16_bit: bool = False

    @property
    def overrides(self):
        sharded = ["trainer.use_cpu=false"] * (self.launch_file not in (None, "cpu"))
        return [*SETTINGS, "model.lora=false", *sharded, *self.settings]

    @property
    def launcher(self):
        if self.launch_file is None:
            return [sys.executable]
        return [
            *(sys.executable, "-m", "accelerate.commands.launch", "--num_processes=2"),
            *(f"--config_file={ROOT}/launch/{self.launch_file}.yaml", *self.flags),
            f"--main_process_port={port()}",
        ]


LORA = "model.lora=true"
SETUPS = {
    "colocate": Setup([*COLOCATE, "trainer.vllm_enable_sleep_mode=true"]),
    "server-lora": Setup([*SERVER, LORA], "cpu"),
    "fsdp": Setup([FLOAT32], "fsdp", ["--fsdp_state_dict_type=SHARDED_STATE_DICT"]),
    "fsdp-colocate-lora-bf16": Setup([*COLOCATE, LORA], "fsdp", is_16_bit=True),
    "zero2": Setup([FLOAT32], "deepspeed_zero2"),
    "zero3": Setup([FLOAT32], "deepspeed_zero3", ["--zero3_save_16bit_model=false"]),
    "zero3-lora-bf16": Setup([LORA], "deepspeed_zero3", is_16_bit=True),
    "4bit-lora": Setup([LORA, "model.load_in_4bit=true", "game.reward_scale=2"]),
    "bf16": Setup(["trainer.bf16=true"], is_16_bit=True),
}


def write_inputs(folder):
    sizes = {"hidden_size": 64, "intermediate_size": 64, "head_dim": 32}  # vLLM's least head.
    heads = {"num_attention_heads": 2, "num_key_value_heads": 1}
    tiny.model(**sizes, **heads, initializer_range=0.1).save_pretrained(folder / "model")
    tiny.tokenizer().save_pretrained(folder / "model")
    rows = (
        {"prompt": p, "paraphrases": [other], "answer": "a", "distribution": {"a": 1, "b": 3}}
        for p, other in WORDINGS.items()
    )
    (folder / "prompts.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
