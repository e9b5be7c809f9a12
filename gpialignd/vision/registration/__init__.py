"""Fitting a known picture to a frame: a mask's design, or a pattern of pokes. Not public.

Positions are complex numbers, ``x + iy``. The *source* is the picture's own plane.
"""
