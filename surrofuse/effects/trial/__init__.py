"""Compare the trial's arms from the trial's own data, without the observational study."""
