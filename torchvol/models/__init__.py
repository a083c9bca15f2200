"""The parts that models are made of: `core`, and a folder for each family."""
