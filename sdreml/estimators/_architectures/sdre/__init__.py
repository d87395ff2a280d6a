"""``architecture="sdre"``."""
