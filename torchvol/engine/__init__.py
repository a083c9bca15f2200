"""Runs step functions over time, eagerly or as fused native kernels. Knows no model."""
