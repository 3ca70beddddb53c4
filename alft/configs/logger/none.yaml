# The run's folder holds every metric, whichever logger is chosen.
name: none
