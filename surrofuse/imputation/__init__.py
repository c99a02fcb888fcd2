"""Turn frames with missing values into imputed values."""
