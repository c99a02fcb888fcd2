"""Examine the missing values before any are dropped or imputed, and advise the user on them."""
