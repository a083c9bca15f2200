"""Models of a short rate, whose variance grows with its level."""
