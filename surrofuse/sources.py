"""The names by which the code refers to the two studies, and to groups of their rows."""

TRIAL = "rct"
"""The randomized trial."""

OBS = "obs"
"""The observational study."""

BOTH = "both"
"""The rows of both studies, with the trial's first."""

TRIAL_WITH_OUTCOME = "followed"
"""The trial's rows whose long-term outcome was observed."""

SOURCES = (TRIAL, OBS)
"""The two studies, in the order in which their rows are stacked."""
