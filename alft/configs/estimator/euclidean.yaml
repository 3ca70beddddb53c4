# The share p, without bias.
name: euclidean
