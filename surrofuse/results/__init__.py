"""The objects that `fit`, `pool`, `borrow` and `compare` return."""
