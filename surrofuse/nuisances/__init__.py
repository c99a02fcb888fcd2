"""One declaration a nuisance, and the loop that fits them in order."""
