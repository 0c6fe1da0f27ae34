"""Feedback: the scheme interface, the schemes, their blocks and the link between them."""
