"""From a command's settings to a run's folder. Nothing below this package knows of Hydra.

config/                     overrides and config files become checked settings
preflight.py                every refusal that needs no weights
prompts.py, models.py       the run's rows and its model; demo_model.py makes the demo's
assembly.py, precision.py   build the trainer, and choose its precision on a CPU
training.py, evaluation.py  `alft train` and `alft eval`
forecasting.py              `alft forecast`
checking.py, merging.py     `alft check` and `alft merge`
records/, migrations.py     what a run stores, and how older files are brought up to date
sweeps/                     grids of runs
out_of_memory.py            names the setting to lower when an allocation fails
"""
