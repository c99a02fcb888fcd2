"""What a declaration is, and the loop that fits declarations in order."""
