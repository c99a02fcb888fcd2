"""Tables, notes and figures, in each format. Nothing here does any statistics."""
