# @package _global_
# For a GPU. The optimiser, batch, K, lengths and KL weight are those of TTRL (Zuo et al. 2025) for
# this model. TTRL trains on its test set; this trains on MATH train and holds out MATH-500.
defaults:
  - override /model: qwen2.5-math-1.5b
  - override /data: math

K: 32
prompts_per_step: 32
micro_batch: 4
steps: 233  # one epoch
game:
  # Diversity has no equilibrium without a KL term, so it keeps one.
  kl_weight: {coherence: 0.0, diversity: 1.0}
answers: {strict: true}
data:
  held_out_hub_id: HuggingFaceH4/MATH-500
  max_prompt_tokens: 1024
eval: {prompts: 500, samples: 8, every: 20}
trainer:
  learning_rate: 5.0e-7
  lr_scheduler_type: cosine
  warmup_steps: 0.03
  temperature: 1.0
  max_completion_length: 3072
  max_sampling_batch: 256
