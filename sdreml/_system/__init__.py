"""A control problem as the other layers see it: `system.System` and its parts."""
