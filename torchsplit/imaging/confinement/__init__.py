"""A bound on the image that any network returns."""
