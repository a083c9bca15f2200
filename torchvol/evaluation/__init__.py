"""Judging forecasts and fits: losses, tests, and realized variance. Works on tables alone."""
