"""The data types that describe an analysis. `reading` builds them, and `fitting` fits them."""
