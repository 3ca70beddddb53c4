"""The GRPOTrainer subclass, and the only code that touches TRL's private methods.

It is built in layers, each of which inherits from the one before:

    on_policy.py   samples come from exactly the policy that is scored
    durable.py     checkpoints are whole, and a bad step or a signal spoils nothing
    fast.py        each prompt is computed once for its group
    game.py        rewards and advantages come from counting answers
"""
