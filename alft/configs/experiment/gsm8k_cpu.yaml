# @package _global_
# The whole pipeline on real data, in minutes. A model this small will not get good at GSM8K.
defaults:
  - override /model: distilgpt2
  - override /data: gsm8k

K: 8
prompts_per_step: 2
steps: 10
eval: {prompts: 8, samples: 8, every: null, prompts_per_batch: 4}
trainer:
  max_completion_length: 40
  save_steps: 5
