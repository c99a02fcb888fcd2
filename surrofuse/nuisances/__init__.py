"""The declarations, and the paper's quantities in which they are written."""
