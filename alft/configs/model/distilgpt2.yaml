# @package _global_
model:
  name: distilbert/distilgpt2
  lora: true
trainer:
  learning_rate: 1.0e-4
