"""The closed loop and the runs that are made of it."""
