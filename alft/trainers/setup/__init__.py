"""Check the data, load the models and settle the hardware, before training."""
