"""Hidden volatilities on nodes, and jumps, as a mixture of Kalman filters."""
