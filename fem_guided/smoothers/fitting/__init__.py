"""A quick estimate of the parameters, by maximising the evidence.

Start with `fit.py`, which is what users call.

evidence        the log evidence at any values of the parameters: exact, or by SMC; and with the priors
coordinates     the parameters as points of the real line, where scales stay positive
peak            a search by SciPy, and then quadratics fitted around what it found
estimate        the result
"""
