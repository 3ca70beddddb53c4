# The squared share, without bias. Needs K of 3 or more.
name: quadratic
