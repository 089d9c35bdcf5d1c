"""The derivative of a maximum, by the implicit function theorem."""
