# @package _global_
# For a GPU. K, the lengths, the schedule, the KL weight and the 4,800 groups are those of TTRL (Zuo
# et al. 2025) for this model. TTRL updates once for each group, at a rate of 5e-7. One group would
# leave a GPU nearly idle, so a step here takes 8, at √8 times the rate, as is usual for Adam. That
# has not been measured; TTRL's own is prompts_per_step=1 steps=4800 trainer.learning_rate=5e-7.
# TTRL trains on its test set; this trains on MATH train and holds out MATH-500.
# With the extra `vllm`, add trainer.use_vllm=true trainer.vllm_mode=colocate to sample with it.
defaults:
  - override /model: qwen2.5-math-1.5b
  - override /data: math

K: 32
prompts_per_step: 8
micro_batch: 8
steps: 600
game:
  kl_weight: {coherence: 0.0}
answers: {strict: true}
data:
  held_out_hub_id: HuggingFaceH4/MATH-500
  max_prompt_tokens: 1024
eval: {prompts: 500, samples: 8, every: 50, prompts_per_batch: 32}
trainer:
  # Against drift (docs/coherence.md). These helped on facts, and have not been measured here.
  # voters: reference
  # commonness_weight: 0.25
  # commonness_decay: 0.97
  learning_rate: 1.4e-6
  lr_scheduler_type: cosine
  warmup_steps: 0.03
  temperature: 1.0
  max_completion_length: 3072
