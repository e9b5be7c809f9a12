"""What each stored number rests on, and whether it still holds."""
