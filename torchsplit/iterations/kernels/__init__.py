"""Compiled code that a method offers for one problem."""
