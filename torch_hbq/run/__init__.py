"""A run: ask and tell, the adaptive loop, its method and its result."""
