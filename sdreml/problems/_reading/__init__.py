"""Parse the user's arguments: the model in its various forms, its dimensions and its bounds."""
