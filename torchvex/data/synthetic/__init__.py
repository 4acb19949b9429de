"""Generated scenes and simulated cameras, with which the shipped weights are fitted."""
