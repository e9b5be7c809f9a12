"""Deletes each safety check in turn, and names those that no test misses.

A tool that rewrites the source, such as mutmut, starts Python for each mutant: too slow here.
"""
