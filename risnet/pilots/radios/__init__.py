"""What is known of the radios, what they report of a frame, and its simulation."""
