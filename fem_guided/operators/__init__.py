"""`A`, `Q`, `L` and the drifts, assembled and applied to blocks. The only layer that works with UFL."""
