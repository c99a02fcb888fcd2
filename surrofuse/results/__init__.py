"""The result objects, and the summaries and reports that present them."""
