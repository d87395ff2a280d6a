"""Read the forms in which users write a model, its sizes and its boxes."""
