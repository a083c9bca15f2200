"""The one way from data to forecasts: a family estimates and forecasts, and a job asks it for both."""
