# The least-biased table that never decreases.
name: monotone
