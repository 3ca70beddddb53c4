# Your own class: estimator._target_=my_module.MyEstimator, and estimator.OPTION=VALUE.
_target_: null
