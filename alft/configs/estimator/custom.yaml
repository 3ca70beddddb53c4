# Your own class. estimator.name=my_module.MyEstimator chooses this, and estimator._target_ does too.
_target_: null
