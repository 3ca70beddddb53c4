"""Small games over traces and answers: exact equilibria, and sampled play to compare with them.

>>> FiniteGame([0.8, 0.2], game="diversity").equilibrium()
array([0.66666667, 0.33333333])
"""

from alft.games.dynamics import alternating_best_response, mirror_descent
from alft.games.finite import FiniteGame, NotCertified, total_variation

__all__ = [
    "FiniteGame",
    "NotCertified",
    "alternating_best_response",
    "mirror_descent",
    "total_variation",
]
