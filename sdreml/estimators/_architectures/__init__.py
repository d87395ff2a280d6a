"""The networks, and how they meet states and labels."""
