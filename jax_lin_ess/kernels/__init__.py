"""One Markov kernel a file. Each sees only a `Region`."""
