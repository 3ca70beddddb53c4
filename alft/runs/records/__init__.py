"""What a run writes down: in its folder, in wandb and on the terminal."""
