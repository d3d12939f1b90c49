"""Finding a solution with a small network on each leaf of a tree. docs/local.md explains it."""
