"""The command line. Nothing here imports JAX until the arguments are known to be sound."""
