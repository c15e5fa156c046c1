"""Operators whose resolvents have a formula."""
