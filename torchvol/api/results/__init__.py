"""What a fit, a sampler or a backtest gives back."""
