"""The built-in schemes, one to a file."""
