"""The normal distribution in one and two variables, Owen's T, the residual R, and their tables."""
