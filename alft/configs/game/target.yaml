# @package _global_
# Rewards answers that are rarer than you want them to be.
game:
  name: target
  distribution: null  # one target for all prompts, or its file; else a column of that name
eval:
  # With few samples, even a perfect model seems far from its target.
  prompts: 32
  samples: 256
  prompts_per_batch: 1
