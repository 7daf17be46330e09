"""The transition density p(x1 | x0), and paths drawn from it."""
