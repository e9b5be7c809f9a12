"""The steps that the apodizer, pupil and Lyot stop finders share. Not a public interface.

Positions here are complex numbers, ``x + iy``, which keeps turns and stretches to one product.
"""
