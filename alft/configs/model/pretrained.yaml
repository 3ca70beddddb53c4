# @package _global_
# Any causal language model, with LoRA. Set model.name to a Hub id or a folder.
model:
  name: null
  lora: true
trainer:
  learning_rate: 1.0e-5
