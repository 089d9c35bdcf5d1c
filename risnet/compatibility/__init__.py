"""What keeps programs and stored objects of earlier releases working. Nothing new should use it."""
