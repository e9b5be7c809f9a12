"""Benchmarks of accuracy and speed. ``make figures`` runs them all."""
