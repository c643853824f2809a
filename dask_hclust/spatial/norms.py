"""The norms that the kernels measure in.

Kernels compare *keys*: the squared distance under EUCLIDEAN, the distance itself otherwise.
"""

EUCLIDEAN = 0
MANHATTAN = 1
CHEBYSHEV = 2
