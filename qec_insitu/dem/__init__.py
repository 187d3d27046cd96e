"""A detector error model as data: its text, its mechanisms, its sites and rounds, and its circuit's locations."""
