"""The kinds of cell that a sketch is made of, each with the law of its noise."""
