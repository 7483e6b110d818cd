"""What every guarantee rests on: noise, hashing, accounting, the guarantee itself, and the seal."""
