# @package _global_
# distilgpt2 learns to roll two dice: each sum as often as it should come up.
defaults:
  - override /game: target
  - override /model: distilgpt2
  - override /data: prompt

data:
  prompt: I rolled two dice, and the sum was
game:
  distribution: {2: 1, 3: 2, 4: 3, 5: 4, 6: 5, 7: 6, 8: 5, 9: 4, 10: 3, 11: 2, 12: 1}
answers:
  # A trace is one token. Every sum is a token of this model's.
  function: alft.answers.short.whole_number
  kind: math
K: 32
prompts_per_step: 8
micro_batch: 256
steps: 100
eval: {samples: 4096, every: 25}
trainer:
  learning_rate: 1.0e-3
  lr_scheduler_type: linear
  max_grad_norm: 1.0  # as its results were measured
  max_completion_length: 1
  save_steps: 100
