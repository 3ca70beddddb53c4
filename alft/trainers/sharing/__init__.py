"""Compute each prompt once for all of its traces. Needs Transformers, but not TRL.

Tokens go through the model in a single row with no padding: first each distinct prompt less its
last token (its *prefix*), then each trace led by that last token. Only attention has to know which
tokens belong together. It lets a trace see its own prefix and itself, so its cost grows with the
number of traces and not with their square.
"""
