"""Presents results and trees to the user, as text, drawings and an HTML page."""
