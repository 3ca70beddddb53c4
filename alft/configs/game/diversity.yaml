# Pays for rare answers.
name: diversity
reward_scale: 1.0       # β
kl_weight: 1.0          # λ, which TRL calls beta
no_answer_reward: null  # by default, β below the least other reward
gold_weight: 0.0        # added for a right answer; at 0, labels reach only the metrics
