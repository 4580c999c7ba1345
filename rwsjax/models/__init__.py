"""The models. Private: their constructors are exported from `rwsjax`."""
