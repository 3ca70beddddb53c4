# The least possible bias. From about K=12 it is too noisy to learn.
name: minimax
