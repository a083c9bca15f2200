"""Term-structure models: the Kalman filter, bond loadings, and the Vasicek and CIR families."""
