"""Markov chains, and means and variances that switch with them."""
