# @package _global_
defaults:
  - override /game: target
  - override /model: pretrained

model: {name: HuggingFaceTB/SmolLM2-135M-Instruct}
data: {chat: false}
answers: {kind: text, function: benchmarks.survey.up_to_a_stop}
game: {no_answer_reward: -1}
K: 32
prompts_per_step: 4
micro_batch: 128
steps: 80
eval: {samples: 256}
trainer:
  lr_scheduler_type: linear
  max_grad_norm: 1.0  # as its results were measured
  max_completion_length: 6
  stop_strings: ['"', ",", ".", "\n"]
