"""The Fokker-Planck equation in two dimensions."""
