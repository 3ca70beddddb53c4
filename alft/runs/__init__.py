"""From a command's settings to a run's folder. Nothing below this package knows of Hydra.

compose → settings → preflight → assembly → training or evaluation, with `recording` writing
the `folder` as training goes.
"""
