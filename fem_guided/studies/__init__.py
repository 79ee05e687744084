"""Refinement studies: one problem on finer and finer meshes or steps, driven by the same noise.

Start with `convergence`.

convergence     `convergence_study`, and its table of errors and rates
posteriors      the choice between importance sampling and Markov chains
bridge          two neighbouring levels compared on the same chains
guiding         guides that converge as the levels do
estimates       weighted samples, and the jackknife
coupling        the noise of every level, from that of the finest
transfer        fields from a coarse space to a fine one, and noise the other way
"""
