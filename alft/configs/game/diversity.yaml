# Rewards rare answers.
name: diversity
kl_weight: 1.0
