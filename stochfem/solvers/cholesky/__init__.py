"""The multifrontal Cholesky factorisation, eight matrices at a time."""
