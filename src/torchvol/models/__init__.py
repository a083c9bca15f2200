"""Models as pure recursions: the contract, the densities, and one file for each family."""
