"""Hydra's config groups, and the typed settings that they fill. Nothing here imports torch.

Each setting is declared once, with its type, its default, its help and its properties:

    fields.py             the properties that a setting can have
    objective.py          what is optimised; shared by `Referee`, `GameGRPOConfig` and the commands
    trainer_settings.py   what alft's trainer adds, and the properties of TRL's own settings
    data_settings.py      the `data.…` keys, with templates.py for those that name columns
    run_settings.py       all keys of a run
"""
