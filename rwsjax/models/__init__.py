"""How θ varies between rows: a file or a folder for each model, with its public constructor."""
