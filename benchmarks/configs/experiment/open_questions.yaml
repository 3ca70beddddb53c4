# @package _global_
# A small chat model learns to give varied short answers to questions that have no right one.
defaults:
  - override /game: diversity
  - override /model: pretrained
  - override /data: file

model: {name: HuggingFaceTB/SmolLM2-135M-Instruct, lora_rank: 8, lora_alpha: 16}
data:
  instruction: Answer in a few words.
  reply_start: My answer is "
answers: {kind: text, pattern: '"([^"]+)"'}
K: 16
prompts_per_step: 4
micro_batch: 64
steps: 40
eval: {prompts: null, samples: 32, every: null}
trainer:
  temperature: 0.7
  learning_rate: 5.0e-4
  lr_scheduler_type: linear
  max_grad_norm: 1.0  # as its results were measured
  max_completion_length: 12
  stop_strings: ['"']
