"""Conditional correlations between the residuals of fitted margins, and the risk of portfolios of them."""
