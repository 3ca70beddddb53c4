# A baseline: 1 for the group's most frequent answer.
name: majority
