"""The tests mirror the package. `support` holds what several share."""
