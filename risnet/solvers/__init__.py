"""The framework: stages, the driver and ways to combine them. The algorithms are in a folder for each job."""
