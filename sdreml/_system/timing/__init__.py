"""When a controller reads the state, and when its output reaches the plant."""
