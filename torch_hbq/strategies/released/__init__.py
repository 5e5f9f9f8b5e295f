"""Parts that no preset uses. They stay for the programs that name them."""
