# @package _global_
# A small chat model reasons about word problems, and learns from its own votes. Set data.path to
# the folder that examples/word_problems.py writes.
defaults:
  - override /model: pretrained
  - override /data: file

model:
  name: HuggingFaceTB/SmolLM2-360M-Instruct
data:
  train_split: mawps
  test_split: svamp
  system: Solve the problem with equations.
  worked_examples:
    - question: Omar packs 6 crates of 7 melons. How many melons does he pack?
      solution: 6 * 7 = 42. The answer is 42.
    - question: Ines gave away 8 stamps and has 23 left. How many did she have at first?
      solution: 23 + 8 = 31. The answer is 31.
    - question: A shelf has 14 books. Nadia takes 5 and returns 2. How many are on it now?
      solution: 14 - 5 = 9. 9 + 2 = 11. The answer is 11.
    - question: 4 children share 20 plums equally. How many plums does each get?
      solution: 20 / 4 = 5. The answer is 5.
answers: {strict: true}
game:
  kl_weight: {coherence: 0.0}
K: 16
prompts_per_step: 4
micro_batch: 32
steps: 50
eval: {prompts: 500, samples: 8, every: null}
trainer:
  temperature: 0.7
  max_completion_length: 64
  learning_rate: 6.0e-5
  lr_scheduler_type: linear
  max_grad_norm: 1.0  # as its results were measured
