# @package _global_
# A small chat model learns to name many different members of a category, all of them right. Set
# data.path to a folder with train.jsonl and test.jsonl, as docs/diversity.md describes.
defaults:
  - override /game: diversity
  - override /model: pretrained
  - override /data: file

model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
  lora_rank: 8
  lora_alpha: 16
data:
  label_list: any
  keep_columns: [category]
  reply_start: One kind of {category} is
  worked_examples:
    - {question: Name one kind of snake., solution: One kind of snake is cobra.}
    - {question: Name one kind of cheese., solution: One kind of cheese is cheddar.}
    - {question: Name one kind of boat., solution: One kind of boat is canoe.}
    - {question: Name one kind of emotion., solution: One kind of emotion is anger.}
answers: {kind: text, pattern: " is ([^.,]+)[.,]"}
game: {among: right, kl_weight: 0.0}
K: 16
prompts_per_step: 4
micro_batch: 64
steps: 60
eval: {prompts: null, samples: 32, every: null}
trainer:
  learning_rate: 1.25e-3
  lr_scheduler_type: linear
  max_grad_norm: 1.0  # as its results were measured
  max_completion_length: 8
  stop_strings: [".", ","]
