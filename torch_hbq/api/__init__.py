"""The one-call functions: each checks its arguments and drives a run."""
