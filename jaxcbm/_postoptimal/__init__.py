"""Post-optimality analysis: how the best policy and its cost change with the inputs and the limit on risk."""
