"""The linear maps of cameras and scanners."""
