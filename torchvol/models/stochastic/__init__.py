"""Stochastic volatility with regimes: the likelihood filter, the priors, and the Gibbs sweep."""
