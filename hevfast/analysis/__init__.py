"""What follows a fit: elasticities, forecasts, tests and plots."""
