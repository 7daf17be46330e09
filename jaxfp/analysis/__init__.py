"""What follows from a process: its stationary law, potential and passage times."""
