"""Solvers for many symmetric positive definite systems that share one sparsity pattern."""
