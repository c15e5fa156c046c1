"""Resolvents that need an iteration of their own."""
