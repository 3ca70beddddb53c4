# log((k + alpha) / (n + alpha * answers)).
name: laplace
alpha: 1.0
answers: 2
