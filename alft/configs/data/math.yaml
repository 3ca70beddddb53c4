# MATH's training split, with its test split held out. The label is each solution's last box.
defaults: [reasoning, _self_]
name: math
hub_id: DigitalLearningGmbH/MATH-lighteval
hub_config: default
