# Test problems only: for `alft eval`, or for training with data.train_on_held_out=true.
defaults: [reasoning, _self_]
name: math500
hub_id: HuggingFaceH4/MATH-500
hub_config: default
held_out_fraction: null
