# @package _global_
# The usual reward: log(X/K), under GRPO's own advantages and loss.
estimator:
  name: kl_log
mode: paper
