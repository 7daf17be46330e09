"""Text, plots and saved fits."""
