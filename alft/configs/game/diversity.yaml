# Rewards rare answers.
name: diversity
