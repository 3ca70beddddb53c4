# @package _global_
# Synthetic sums of three digits.
data:
  name: demo
trainer:
  max_completion_length: 20
