"""Refinement studies: one problem on finer and finer meshes or steps, driven by the same noise.

Start with `convergence`.

convergence     `convergence_study`, and its table of errors and rates
coupling        the paths of every level, from the noise of the finest
transfer        fields from a coarse space to a fine one, and noise the other way
"""
