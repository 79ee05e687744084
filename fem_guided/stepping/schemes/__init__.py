"""The schemes beside the default one, a file for each.

A scheme is a subclass of `Scheme` whose `transition` gives the step of one size. One that takes `F`
explicitly needs only the coefficients of its stages, as `runge_kutta.py` shows. It is then compiled, guided
and differentiated like the default. Any other derives its own class from `Transition`, as `implicit.py` does.
"""
