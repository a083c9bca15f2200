"""Stochastic volatility with regimes: the models, their likelihood filter, and the Gibbs sampler."""
