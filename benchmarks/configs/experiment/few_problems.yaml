# @package _global_
# For benchmarks/forecast.py: a small model votes on the same few word problems that it is tested on.
defaults:
  - word_problems

game: {kl_weight: 2.0}
steps: 60
eval: {samples: 32}
data: {train_split: null, test_split: null, held_out_fraction: 0, train_on_held_out: true}
trainer: {learning_rate: 3.0e-4, max_grad_norm: null, bf16: false}
micro_batch: 8
