"""What every package may use: errors, checks of arguments, text, TOML and budgets."""
