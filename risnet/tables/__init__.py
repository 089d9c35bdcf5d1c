"""Text tables as labs save them: measured states, groups of elements, and hops."""
