"""The error checks of the default method. Each reads the models, and only widens."""
