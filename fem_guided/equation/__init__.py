"""equation."""
