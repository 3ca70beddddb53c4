# @package _global_
model:
  name: Qwen/Qwen2.5-Math-1.5B
  lora: false
