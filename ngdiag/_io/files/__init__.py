"""What all readers share: paths, templates, and the check that a file is whole."""
