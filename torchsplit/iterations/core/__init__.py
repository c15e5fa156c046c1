"""The contract of a method, and what binds one to a call."""
