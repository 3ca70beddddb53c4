# @package _global_
# For a GPU. The learning rate, batch, K, temperature and KL weight are those of the majority-vote
# script in github.com/PRIME-RL/TTRL (verl/examples/unsupervised_rlvr/ensemble-based.sh).
# With the extra `vllm`, add trainer.use_vllm=true trainer.vllm_mode=colocate to sample with it.
defaults:
  - override /model: qwen2.5-1.5b-instruct
  - override /data: gsm8k

K: 8
prompts_per_step: 64
micro_batch: 16
steps: 271  # as many as its one epoch of the 17,398 prompts of DAPO-Math; 2.3 epochs here
game:
  kl_weight: {coherence: 0.0}
answers: {strict: true}
data: {max_prompt_tokens: 1024}
eval: {prompts: 500, samples: 8, every: 20, prompts_per_batch: 64}
trainer:
  # Against drift (docs/coherence.md). These helped on facts, and have not been measured here.
  # voters: reference
  # commonness_weight: 0.25
  # commonness_decay: 0.97
  learning_rate: 1.0e-6
  temperature: 1.0
  max_completion_length: 768
