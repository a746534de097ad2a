"""The maximum likelihood ensemble filter, global and localised."""
