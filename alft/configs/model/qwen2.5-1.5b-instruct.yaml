# @package _global_
model:
  name: Qwen/Qwen2.5-1.5B-Instruct
  lora: false
