"""Users' files as tables. Needs no PyTorch."""
