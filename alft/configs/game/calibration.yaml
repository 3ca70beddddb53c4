# @package _global_
# With labels: rewards giving each answer as often as it is right.
defaults:
  - override /estimator: euclidean

game:
  name: calibration
