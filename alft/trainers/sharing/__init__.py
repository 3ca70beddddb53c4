"""Compute each prompt once for all of its traces. Needs Transformers, but not TRL.

Tokens go through the model in a single row with no padding: first each distinct prompt less its
last token (its *prefix*), then each trace led by that last token. Only attention has to know which
tokens belong together. It lets a trace see its own prefix and itself, so its cost grows with the
number of traces and not with their square.

    plan.py, families.py          where sharing applies
    attention.py, segments.py     route a model's attention to a layout; pack rows of tokens
    passes.py, scoring.py         cut a batch into passes, and lay one out; flash.py is for GPUs
    local.py, sampling.py         the sampler and its loop, with drawing.py and stopping.py
    memory.py, fast_weights.py    its batch size, and the weights that it decodes with
    packed_decoder.py, cache.py   decode on a CPU
    paged_decoder.py              decodes on a GPU, with paged_attention.py and graphs.py
    cached_decoder.py             decodes models with recurrent layers
"""
