"""The exact moments of one hidden layer, and the tests of what enters it."""
