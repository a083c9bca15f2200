"""One-regime variance recursions."""
