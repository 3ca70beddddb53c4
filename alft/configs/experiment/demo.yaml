# @package _global_
# The defaults: a tiny model and a synthetic task, with no need of a network or a GPU.
