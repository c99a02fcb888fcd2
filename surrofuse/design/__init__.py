"""`FusionDesign`, the checks on its data frames and columns, and Table 1."""
