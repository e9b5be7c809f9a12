"""Recipes, each of which says what frames to take and turns them into a reading."""
