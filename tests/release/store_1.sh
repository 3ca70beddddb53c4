#!/bin/bash
# Writes stored_1.tar.xz into an empty working folder. Run it with the first release's code on the path.
set -euo pipefail
export OMP_NUM_THREADS=1
python - <<'PYTHON'
import json
import torch
from transformers import LlamaConfig, LlamaForCausalLM
from alft.runs.demo_model import demo_tokenizer

tokenizer = demo_tokenizer()
sizes = {"hidden_size": 8, "intermediate_size": 16, "num_attention_heads": 2}
config = LlamaConfig(
    vocab_size=len(tokenizer), num_hidden_layers=1, bos_token_id=None, eos_token_id=0, **sizes
)
torch.manual_seed(0)
LlamaForCausalLM(config).save_pretrained("model")
tokenizer.save_pretrained("model")
with open("sums.jsonl", "w") as file:
    for n in range(8):
        print(json.dumps({"question": f"{n}+1?", "answer": str(n + 1)}), file=file)
PYTHON
small=(model.name=model data.path=sums.jsonl data.held_out_fraction=0.5 'answers.pattern=\d'
    K=8 prompts_per_step=2 steps=4 eval.samples=8 eval.every=2 trainer.save_steps=2
    trainer.max_completion_length=12 trainer.learning_rate=1e-2 model.lora_rank=2)
python -m alft train "${small[@]}" output_dir=full model.lora=false game=diversity \
    trainer.target_rate=0.5 trainer.commonness_weight=0.5 game.gold_weight=0.5
python -m alft train "${small[@]}" output_dir=lora
python -m alft sweep "${small[@]}" output_dir=sweep estimator=kl_log,majority mode=paper
rm -r sweep/logs
python -m alft eval lora --out eval.json --save-samples samples.jsonl
python -m alft table aqp -K 8 --out table.json
tar --create --xz --owner=0 --group=0 --file stored_1.tar.xz \
    model sums.jsonl full lora sweep eval.json samples.jsonl table.json
