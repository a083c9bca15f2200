"""Engle's dynamic conditional correlation of standardized residuals."""
