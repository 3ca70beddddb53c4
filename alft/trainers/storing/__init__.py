"""Save checkpoints that are whole, from models that may be sharded."""
