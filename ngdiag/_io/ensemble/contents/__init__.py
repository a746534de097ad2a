"""What one file holds, whatever its format: coordinates, and arrays that stay on disk."""
