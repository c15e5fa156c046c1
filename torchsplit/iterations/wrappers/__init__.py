"""Iterations that are made from any other iteration."""
