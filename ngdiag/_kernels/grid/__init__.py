"""Work across the points of a grid: differences, the balance, columns and planes."""
