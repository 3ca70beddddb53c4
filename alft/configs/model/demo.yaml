# @package _global_
# A 2-layer Llama that is warmed up on the built-in sums, once, and then cached.
model:
  name: demo
  warmup_steps: 1500
micro_batch: 128
eval:
  prompts_per_batch: 64
trainer:
  learning_rate: 3.0e-4
