"""smoothers."""
