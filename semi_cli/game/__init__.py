"""The membership game: seeds, coins, canaries, rounds, and where rounds are played."""
