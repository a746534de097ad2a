"""Small forecast models, with their adjoints."""
