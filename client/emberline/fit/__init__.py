"""A config turned into a model."""
