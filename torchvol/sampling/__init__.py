"""The Gibbs driver and its diagnostics."""
