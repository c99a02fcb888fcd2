"""The data types that `reading` produces and `fitting` consumes."""
