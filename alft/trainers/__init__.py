"""Sampling, scoring, evaluation and checkpoints under TRL. No other package imports TRL.

Read game.py first. It has the one subclass of `GRPOTrainer`, which joins these parts:

    config.py, hardware.py    `GameGRPOConfig`, and its choice of device and precision
    checks.py, networks.py    refuse unusable data, and prepare the policy and its reference
    rollouts.py               a batch's way from rows of data to groups of traces
    sampler.py, scorer.py     draw completions, and give their log-probabilities
    sharing/, vllm/           prefix sharing; sampling through vLLM
    voting.py, thinning.py    sample reference voters; take the gradient from fewer traces
    loss.py                   cuts a batch into passes, and corrects TRL's loss for them
    evaluation.py             the evaluator; held_out.py samples for it, and keeps a journal.py
    saving.py, checkpoints.py write complete checkpoints, and find them again
    epochs.py, stopping.py    resume the order of prompts; end a run early
    gradients.py, drift.py    clip outliers; measure how far the answers have left the start's
    weights.py, loading.py    reach sharded weights; load a model with no trainer
    publishing.py             the model card and uploads
    overriding.py             changes an attribute for one block, where TRL has no argument
    probes.py                 the measurements of `alft check`
"""
