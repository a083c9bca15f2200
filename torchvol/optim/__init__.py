"""Batched L-BFGS within bounds. Knows no model."""
