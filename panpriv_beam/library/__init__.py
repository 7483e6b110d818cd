"""`Aggregate`: the transform that users apply to their own PCollections, over the same steps as the command."""
