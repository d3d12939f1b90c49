"""Where points may lie, how to draw them, and their density."""
