# The config groups of `alft train`. docs/settings.md lists every key, with its default.
defaults:
  - _self_
  - estimator: aqp
  - game: coherence
  - model: demo
  - data: demo
  - logger: none
  - experiment: demo

# Where a command differs from GameGRPOConfig. Set any of its other fields as trainer.NAME=VALUE.
trainer:
  learning_rate: 1.0e-6
  lr_scheduler_type: constant
  max_completion_length: 256
  logging_steps: 1
  save_steps: 20
  save_total_limit: 2
