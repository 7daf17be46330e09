"""Sample paths of a model, with as many inner steps as accuracy needs."""
