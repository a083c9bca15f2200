"""Rolling and expanding out-of-sample forecasts: the call, the cutting of its work, and its result."""
