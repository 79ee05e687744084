"""A quick estimate of the parameters, by maximising the evidence, or on a large domain from twin data.

Start with `fit.py`, which is what users call.

evidence        the log evidence at any values of the parameters: exact, or by SMC; and with the priors
coordinates     the parameters as points of the real line, where scales stay positive
peak            a search by SciPy, and then quadratics fitted around what it found
estimate        the result

With `localisation`, the evidence is approximate and its peak is biased, so these replace the search:

indirect            the values at which twin data sets look like the user's, and their errors
twins               twin data sets, and the localised filter's evidence of them
design              the values of the parameters at which twins are simulated
summaries           rounds of twins, reduced to local statistics or to the filter's scores
regression          the likelihood that a regression of those summaries gives
local_statistics    summaries of a data set that need no filter
"""
