# @package _global_
# A small model learns facts from their labels, and how sure of each to be. Set data.path.
defaults:
  - override /game: calibration
  - override /model: pretrained
  - override /data: file

model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
  lora_rank: 8
  lora_alpha: 16
data: {chat: false}
answers:
  # A completion is one token.
  function: alft.answers.short.capitalised_word
  kind: exact
K: 8
prompts_per_step: 16
micro_batch: 128
steps: 150
eval: {prompts: null, samples: 64, every: null}
trainer:
  learning_rate: 6.0e-4
  lr_scheduler_type: linear
  max_completion_length: 1
