"""Whether the frames fit the model, and whether an answer from them can be trusted."""
