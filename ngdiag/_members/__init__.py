"""Whether members can be taken for independent draws from one law, as every test assumes."""
