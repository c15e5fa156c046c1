"""Operators that are made from other operators."""
