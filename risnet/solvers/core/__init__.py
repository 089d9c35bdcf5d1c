"""What every solver stands on: the stage, the loop that drives it, and a search through several."""
