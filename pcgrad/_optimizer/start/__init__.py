"""Before the rounds: the search for scales and poles, which sets the first probes."""
