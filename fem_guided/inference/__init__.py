"""Filters and samplers. They know proposals and the ensemble's communicator, but neither meshes nor UFL."""
