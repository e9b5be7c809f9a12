"""Drivers for gpialignd, which finds them by the ``gpialignd.drivers`` entry point."""
