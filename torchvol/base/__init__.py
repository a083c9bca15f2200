"""What every family builds on: the base classes of models and results, and the registry of names."""
