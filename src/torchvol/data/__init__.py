"""Users' tables: checks, warnings about likely mistakes, and returns from prices. Needs no PyTorch."""
