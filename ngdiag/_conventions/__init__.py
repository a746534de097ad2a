"""What labels say: the roles of dimensions, models, units, times, positions and grids."""
