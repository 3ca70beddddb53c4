# Any polynomial in the share, without bias. Set one of the two options.
name: polynomial
coefficients: null  # [c1, c2, ...] for c1 p + c2 p^2 + ...
degree: null        # d for p^d
