"""Fitting, forecasting and simulating any model that keeps the contract, and the results."""
