"""The parts of one training step, from its rows of data to its loss."""
