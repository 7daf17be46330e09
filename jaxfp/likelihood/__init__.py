"""The solvers, the protocol that they share, and the table that selects one."""
