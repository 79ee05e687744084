"""UFL expressions and forms, translated to C, as nonlinear maps of blocks.

Start at `terms.py`, which has those maps. `ufl_terms.py` makes the term of an expression or a form, and
`c_code.py` does the translation.
"""
