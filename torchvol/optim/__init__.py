"""Batched L-BFGS within bounds, and races between starts. Knows no model."""
