"""Running a solver into a folder, and reading folders back."""
