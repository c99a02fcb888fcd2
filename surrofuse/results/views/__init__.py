"""The printable objects that a result's methods return, such as `Curve` and `Overlap`."""
