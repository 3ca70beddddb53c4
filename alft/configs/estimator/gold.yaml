# A baseline that uses labels: 1 for the right answer.
name: gold
