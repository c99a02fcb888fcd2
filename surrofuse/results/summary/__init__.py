"""Build what `summary()` prints, and the facts about a fit that the views and the report reuse."""
