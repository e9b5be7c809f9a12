"""What each sensor makes of a scene."""
