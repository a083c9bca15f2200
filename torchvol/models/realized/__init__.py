"""Models of returns together with their realized variance, which each row holds as `realized` (B, 1)."""
