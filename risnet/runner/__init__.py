"""The loop behind every solver and unrolled layer, and the replay of its blocks as CUDA graphs."""
