# The least second moment within a bias budget. With neither option, the monotone table's bias.
name: aqp
bias_ratio: null   # the budget as a multiple of the least possible bias
bias_budget: null  # or as a number
