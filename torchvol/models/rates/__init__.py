"""The level effect of short rates."""
