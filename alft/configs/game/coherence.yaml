# Rewards agreement.
name: coherence
kl_weight: 0.1
