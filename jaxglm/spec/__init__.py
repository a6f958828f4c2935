"""A model's arguments, checked and parsed. Nothing here has seen any data."""
