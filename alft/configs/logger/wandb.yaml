name: wandb
project: null  # by default WANDB_PROJECT, or else alft
entity: null
tags: []
