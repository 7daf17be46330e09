"""The one-dimensional Fokker-Planck solver."""
