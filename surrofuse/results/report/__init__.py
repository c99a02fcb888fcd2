"""The Word or HTML write-up that `report()` produces."""
