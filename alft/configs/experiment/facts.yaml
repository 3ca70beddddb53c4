# @package _global_
# A small model completes facts, and learns from its own votes to do it better. Set data.path.
defaults:
  - override /model: pretrained
  - override /data: file

model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
  lora_rank: 8
  lora_alpha: 16
data: {chat: false}
answers:
  # A trace is one token.
  function: alft.answers.short.capitalised_word
  kind: exact
game:
  kl_weight: {coherence: 0.0}
K: 32
prompts_per_step: 6
micro_batch: 192
steps: 160
eval: {prompts: null, samples: 32, every: null, prompts_per_batch: 8}
trainer:
  paraphrases: true
  voters: reference
  commonness_weight: 0.25
  commonness_decay: 0.97
  learning_rate: 6.0e-4
  lr_scheduler_type: linear
  max_grad_norm: 1.0  # as its results were measured
  max_completion_length: 1
