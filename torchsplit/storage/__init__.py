"""Saving and loading modules."""
