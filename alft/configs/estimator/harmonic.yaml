# H_k - H_n.
name: harmonic
