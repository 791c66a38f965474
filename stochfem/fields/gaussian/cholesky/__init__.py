"""The ``LU`` provider: dense and sparse triangular factors of a covariance matrix."""
