"""Likelihoods, the search, statuses and standard errors, for any model."""
