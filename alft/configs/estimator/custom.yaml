# Your own class: estimator.name=my_module.MyEstimator, and estimator.OPTION=VALUE.
name: null
