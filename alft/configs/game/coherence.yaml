# Rewards agreement.
name: coherence
