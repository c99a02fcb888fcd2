"""Arrays in, a fit out. A model knows nothing of frames, formulas, arms or roles."""
