"""Imported first, it spares a short job the garbage collections that visit all of its libraries."""

import gc
import importlib

gc.disable()
importlib.import_module("problems")
gc.freeze()
gc.enable()
