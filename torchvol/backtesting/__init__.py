"""Rolling and expanding out-of-sample forecasts: the schedule, the work, and the tables."""
