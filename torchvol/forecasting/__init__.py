"""Moments, simulated paths and tail risk, for any model."""
